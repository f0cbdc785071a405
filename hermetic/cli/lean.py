"""Spare a build the parts of trio that it never uses, which take half of trio's time to load."""

import sys
from types import ModuleType

# Should a later trio rename one of these, it is simply loaded again.
_UNUSED = """
    _dtls _ssl _path _file_io _highlevel_ssl_helpers _highlevel_socket _highlevel_serve_listeners
    _highlevel_open_tcp_listeners _highlevel_open_tcp_stream _highlevel_open_unix_stream _socket socket
    _core._mock_clock _core._unbounded_queue
"""


class _Hollow(ModuleType):
    def __getattr__(self, name: str) -> None:
        if name.startswith("__"):
            raise AttributeError(name)


def skip_trio_networking() -> None:
    """For a process of hermetic's own. It has no effect once trio is loaded."""
    for name in _UNUSED.split():
        sys.modules.setdefault(f"trio.{name}", _Hollow(f"trio.{name}"))


def load_trio() -> None:
    """Without its search for libpthread, which starts `ldconfig` and serves only to name threads."""
    import ctypes

    if "ctypes.util" in sys.modules:
        return
    vars(ctypes)["util"] = sys.modules["ctypes.util"] = stand_in = ModuleType("ctypes.util")
    vars(stand_in)["find_library"] = lambda _: None
    try:
        import trio  # noqa: F401
    finally:
        del sys.modules["ctypes.util"], vars(ctypes)["util"]
