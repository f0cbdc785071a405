"""Tells whether a command has used the descriptors that the build was given, and that a recipe inherits."""

import os
import re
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


class OtherOutputs:
    """The descriptors beyond the first three, as from `make 3>log`. The jobserver's are not among them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._events: int | None = None
        self._writes = 0
        jobserver = re.findall(
            r"\d+", " ".join(re.findall(r"--jobserver-\w+=[\d,]+", os.getenv("MAKEFLAGS", "")))
        )
        for name in {*os.listdir("/proc/self/fd")} - {"0", "1", "2", *jobserver}:
            with suppress(OSError):
                if os.get_inheritable(int(name)) and not _is_standard(int(name)):
                    from sandbox import linux

                    self._events = linux.watch_writes(self._events, f"/proc/self/fd/{name}")

    def writes(self) -> int:
        """How often any has been written so far, by anyone."""
        with self._lock, suppress(OSError):
            while self._events is not None and os.read(self._events, 4096):
                self._writes += 1
        return self._writes


def _is_standard(descriptor: int) -> bool:
    """Our own output and /dev/null cannot be watched, since every command writes there."""
    return any(os.path.samestat(os.fstat(descriptor), os.stat(each)) for each in (1, 2, os.devnull))


def _input_mode() -> int:
    try:
        return os.fstat(0).st_mode
    except OSError:
        return 0
