"""Tells whether a command has read the build's own input, which make hands to a recipe."""

import os
import select
import stat
import threading
from contextlib import suppress

from hermetic.steps.step import INPUT_WAITS, Line, Step


class StandardInput:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._events: int | None = None
        self._reads = 0

    def foreseen(self, step: Step, line: Line) -> Line:
        """A command that stands alone has our own input. If that is an open pipe, more may yet come."""
        if not (step.stands_alone and stat.S_IFMT(_input_mode()) in (stat.S_IFIFO, stat.S_IFSOCK)):
            return line
        if select.select([0], [], [], 0)[0]:  # the shim has said whether that is data or the end
            return line
        return line._replace(streams=line.streams[:2] + INPUT_WAITS)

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


def _input_mode() -> int:
    try:
        return os.fstat(0).st_mode
    except OSError:
        return 0
