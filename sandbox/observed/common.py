"""The compiler's own folders and the locales, which all runs see through one subtree of a second mount.

A compile opens hundreds of system headers, and misses as many. To hear of each in every run would double the
cost of a build. So here the kernel keeps all its answers and does not ask before it opens a file, and we hear
of each name and each page only once. We cannot tell who asked, so a run that has entered one of these folders
is taken to rest on all that any run has used in it so far. That may cost a hit, but never gives a wrong one.

Each folder that has been looked into is watched. After any change the subtree is given up, later runs get a
new one, and no run that was using it is stored.
"""

import itertools
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache

from paths import settle
from sandbox import linux
from sandbox.observed import protocol
from sandbox.observed.filesystem import FileSystem
from sandbox.observed.journal import (
    CHANGED_MEANWHILE,
    CHANGED_OUTSIDE,
    COMMON_FOLDERS,
    Journal,
    Settings,
    state_of,
)
from sandbox.observed.nodes import Node
from sandbox.observed.run import Run

_numbers = itertools.count()


class Common(Run):
    """One such subtree. It stands in for whichever run is asking."""

    def __init__(self) -> None:
        """Raises OSError if changes cannot be watched."""
        super().__init__(Settings((), ""), 0)
        self.name = f"common{next(_numbers)}"
        self.is_common = True
        self._events = linux.watch_changes(None, "/usr")
        self._watched: set[str] = set()
        self._parts = {folder: Journal() for folder in COMMON_FOLDERS}
        self._sent: dict[str, int] = {}  # the size of each part when the client was last given it
        self._has_changed = False

    def _part(self, path: str) -> Journal:
        """The folders on the way to these are in each run's own journal."""
        parts = (part for folder, part in self._parts.items() if f"{path}/".startswith(f"{folder}/"))
        return next(parts, None) or Journal()

    def watch(self, folder: str) -> None:
        """Call it before looking into the folder."""
        if folder.startswith("/usr") and not (folder in self._watched or self._has_changed):
            self._watched.add(folder)
            try:
                linux.watch_changes(self._events, folder)
            except OSError:
                self._has_changed = True

    def has_changed(self) -> bool:
        with suppress(BlockingIOError):
            self._has_changed = self._has_changed or bool(os.read(self._events, 4096))
        return self._has_changed

    def give_up(self) -> None:
        os.close(self._events)

    def looks(self, folder: str, path: str, status: os.stat_result | None, thread: int) -> None:
        self._part(path).found.setdefault(path, status and state_of(path, status))

    def reads(self, path: str, thread: int) -> None:
        if (part := self._part(path)).found.get(path):
            part.read[path] = ""

    def lists(self, folder: str, names: Iterable[str]) -> None:
        self._part(folder).listed.setdefault(folder, sorted(names))

    def admit(self, run: Run) -> None:
        run.crossings = dict.fromkeys(COMMON_FOLDERS, 0)

    def report(self, run: Run) -> None:
        """Adds what the run may have used to its journal."""
        for folder in (folder for folder, count in run.crossings.items() if count > 1):
            part = self._parts[folder]
            size = len(part.found) + len(part.read) + len(part.listed)
            run.journal.common[self.name + folder] = None if self._sent.get(folder) == size else part
            self._sent[folder] = size
            if self.has_changed():
                run.journal.troubles.setdefault(CHANGED_MEANWHILE, folder)

    @staticmethod
    def suits(settings: Settings) -> bool:
        """Not for a run on the side, nor where the project or a link is among these folders."""
        overlap = (
            f"{one}/".startswith(f"{other}/") or f"{other}/".startswith(f"{one}/")
            for one in settings.project
            for other in COMMON_FOLDERS
        )
        return _are_real() and not (settings.on_the_side or any(overlap))


@cache
def _are_real() -> bool:
    return all(os.path.realpath(folder) == folder for folder in COMMON_FOLDERS)


class CommonFiles(FileSystem):
    """With no opens there are no handles, so a file is opened for each read and write."""

    FEATURES = protocol.FEATURES_WITHOUT_OPENS
    LEFT_TO_KERNEL = ("open", "create", "release", "fsync", "fallocate", "lseek", "getlk", "setlk", "setlkw")

    @contextmanager
    def _changing(self, run: Run, path: str, thread: int, updates: bool = False) -> Iterator[None]:
        yield
        self.runs.of(thread).journal.troubles.setdefault(CHANGED_OUTSIDE, path)

    def lookup(self, node: Node, body: bytes, thread: int) -> bytes:
        if isinstance(node.run, Common):
            node.run.watch(node.path)
        return super().lookup(node, body, thread)

    def readdir(self, node: Node, body: bytes, thread: int) -> bytes:
        if isinstance(node.run, Common):
            node.run.watch(node.path)
        return super().readdir(node, body, thread)

    def setattr(self, node: Node, body: bytes, thread: int) -> bytes:
        which = protocol.WORDS2.unpack_from(body)[0] & ~protocol.SET_BY_HANDLE
        return super().setattr(node, protocol.WORDS2.pack(which, 0) + body[8:], thread)

    def read(self, node: Node, body: bytes, thread: int) -> bytes:
        _, offset, size = protocol.TRANSFER.unpack_from(body)
        run, path = self._run_of(node, thread)
        handle = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        try:
            settle(os.fstat(handle))
            run.reads(path, thread)
            return os.pread(handle, size, offset)
        finally:
            os.close(handle)

    def write(self, node: Node, body: bytes, thread: int) -> bytes:
        offset = protocol.TRANSFER.unpack_from(body)[1]
        run, path = self._run_of(node, thread)
        with (
            self._changing(run, path, thread),
            open(os.open(path, os.O_WRONLY | os.O_NOFOLLOW), "wb", 0) as file,
        ):
            return protocol.WORDS2.pack(os.pwrite(file.fileno(), body[protocol.TRANSFER.size :], offset), 0)
