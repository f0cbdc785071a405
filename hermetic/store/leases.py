"""How builds and `gc` share a store.

A build holds a lease: a locked folder for its staging. Writers share the store's lock for a moment at a
time, and `gc` takes it alone. `gc` spares whatever is newer than a live lease, and the trees that one pins.
A server keeps its lease between builds, but pauses it, so that it spares nothing.
"""

import contextlib
import fcntl
import itertools
import os
import time
from collections.abc import Iterable, Iterator

from hermetic.store.codec import is_id
from paths import scratch

_CLOCK_SLACK_NS = 20_000_000  # file times lag the clock by up to a tick
_PAUSED, _RESUMED = (
    "paused",
    "resumed-",
)  # as the first line of a lease's pins; the second is followed by a time


@contextlib.contextmanager
def locked(path: str, shared: bool = False) -> Iterator[None]:
    descriptor = os.open(path, os.O_RDONLY | os.O_CREAT, 0o666)
    try:
        fcntl.flock(descriptor, fcntl.LOCK_SH if shared else fcntl.LOCK_EX)
        yield
    finally:
        os.close(descriptor)


class Lease:
    def __init__(self, store: str, tidy: bool) -> None:
        self._store = store
        self._lock = f"{store}/lock"
        self.folder = f"{store}/build/tmp/{time.time_ns()}-{os.getpid()}"
        self._numbers = itertools.count()
        with locked(self._lock):
            os.makedirs(self.folder)
            self._held = os.open(f"{self.folder}/pins", os.O_WRONLY | os.O_APPEND | os.O_CREAT, 0o666)
            fcntl.flock(self._held, fcntl.LOCK_EX)
            _, orphans = survey(store)
        for orphan in orphans if tidy else ():
            scratch.remove(orphan)

    def new_path(self) -> str:
        return f"{self.folder}/{next(self._numbers)}"

    def pin(self, tree: str) -> None:
        """Keep `gc` from the tree. Call it before checking that the tree is there."""
        # A full disk still serves hits. At worst `gc` takes the tree, and whoever reads it runs again.
        with locked(self._lock, shared=True), contextlib.suppress(OSError):
            os.write(self._held, f"{tree}\n".encode())

    def pause(self) -> None:
        """Also clears the staging, whose names are numbers."""
        for name in filter(str.isdigit, os.listdir(self.folder)):
            scratch.remove(f"{self.folder}/{name}")
        with locked(self._lock, shared=True):
            self._start_pins([_PAUSED])

    def resume(self, trees: Iterable[str]) -> None:
        """As if the lease were new, and had pinned `trees`. Raises OSError if its folder is gone."""
        os.stat(f"{self.folder}/pins")
        with locked(self._lock):
            self._start_pins([f"{_RESUMED}{time.time_ns()}", *trees])
            _, orphans = survey(self._store)
        for orphan in orphans:
            scratch.remove(orphan)

    def _start_pins(self, lines: list[str]) -> None:
        os.ftruncate(self._held, 0)
        os.write(self._held, "\n".join([*lines, ""]).encode())

    def release(self) -> None:
        scratch.remove(self.folder)
        os.close(self._held)


def survey(store: str) -> tuple[list[str], list[str]]:
    """The folders of the live leases, and what dead builds have left. Hold the store's lock alone."""
    live: list[str] = []
    orphans: list[str] = []
    with contextlib.suppress(FileNotFoundError):
        for name in os.listdir(f"{store}/build/tmp"):
            folder = f"{store}/build/tmp/{name}"
            if not _is_held(f"{folder}/pins"):
                orphans.append(folder)
            elif _state(folder) != _PAUSED:
                live.append(folder)
    return live, orphans


def _is_held(path: str) -> bool:
    try:
        with open(path, "rb") as file:
            fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError | PermissionError)
    return False


def _state(lease: str) -> str:
    try:
        with open(f"{lease}/pins") as file:
            return file.readline().strip()
    except OSError:
        return ""


def began(lease: str) -> int:
    resumed = _state(lease).partition(_RESUMED)[2]
    return int(resumed or os.path.basename(lease).partition("-")[0]) - _CLOCK_SLACK_NS


def pins(lease: str) -> list[str]:
    try:
        with open(f"{lease}/pins") as file:
            return list(filter(is_id, file.read().split()))
    except FileNotFoundError:  # its build has just ended
        return []
