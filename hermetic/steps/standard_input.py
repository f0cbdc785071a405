"""Tells whether a command has read the build's own input, which make hands to a recipe."""

import os
import stat
import threading
from contextlib import suppress


class StandardInput:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._events: int | None = None
        self._reads = 0

    def reads(self, pid: int) -> int:
        """How often the input of this process has been read so far, by anyone."""
        with self._lock, suppress(OSError):
            status = os.stat(path := f"/proc/{pid}/fd/0")
            if stat.S_ISCHR(status.st_mode) and status.st_rdev == os.stat(os.devnull).st_rdev:
                return 0
            from sandbox import linux

            self._events = linux.watch_reads(self._events, path)
            while os.read(self._events, 4096):
                self._reads += 1
        return self._reads
