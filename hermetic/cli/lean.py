"""Spare a build the parts of trio that it never uses, which take a third of trio's time to load."""

import sys
from types import ModuleType

# Should a later trio rename one of these, it is simply loaded again.
_UNUSED = """
    _dtls _ssl _path _file_io _highlevel_ssl_helpers _highlevel_socket _highlevel_serve_listeners
    _highlevel_open_tcp_listeners _highlevel_open_tcp_stream _highlevel_open_unix_stream
"""


class _Hollow(ModuleType):
    def __getattr__(self, name: str) -> None:
        if name.startswith("__"):
            raise AttributeError(name)


def skip_trio_networking() -> None:
    """For a process of hermetic's own. It has no effect once trio is loaded."""
    for name in _UNUSED.split():
        sys.modules.setdefault(f"trio.{name}", _Hollow(f"trio.{name}"))
