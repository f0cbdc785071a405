"""Tells whether a run has read a file that the file server does not serve."""

import os
from contextlib import suppress

from sandbox import linux


class ReadWatch:
    """If the kernel has no watch to spare, every run is taken to have read the file."""

    def __init__(self, path: str) -> None:
        self._events: int | None = None
        with suppress(OSError):
            os.open(path, os.O_PATH)  # /proc would give a file that nobody holds a new inode, unwatched
            self._events = linux.watch_reads(None, path)

    def include(self, stand_in: str) -> None:
        if self._events is not None:
            linux.watch_reads(self._events, stand_in)

    def was_read(self) -> bool:
        """Since the last call. The removal of a stand-in counts too, so ask before a run as well."""
        try:
            return self._events is None or bool(os.read(self._events, 1 << 16))
        except BlockingIOError:
            return False
