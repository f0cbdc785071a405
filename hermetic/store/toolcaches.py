"""The folders that a target's tools keep between runs, such as cargo's `target`.

A run writes in `current`. `saved` is a copy of it as the last good run left it, which undoes a run that
failed or was killed. `state` says what that copy was made from.
"""

import contextlib
import fcntl
import glob
import os
import shutil
import stat
from collections.abc import Iterator
from typing import NamedTuple

from hermetic.probe import digest_of
from hermetic.store import codec, size
from hermetic.store.objects import Store
from hermetic.store.traces import Shallow
from paths import kind_of, scratch

FOLDER = "build/tools"
_HEADER = "hermetic-tool-cache 1"


class Group(NamedTuple):
    """The project files that one process read."""

    program: str
    paths: tuple[str, ...]


class State(NamedTuple):
    trace: Shallow  # all that any run with this cache has observed
    times: dict[str, int | None]  # the time that each of those project files was shown with; None: the usual
    groups: list[Group]


def _name(text: str) -> str:
    return digest_of(os.fsencode(text))[:32]


def stored(store: str, root: str | None = None) -> list[str]:
    """The folder of each target's caches: for one checkout, or for all."""
    return glob.glob(f"{glob.escape(store)}/{FOLDER}/{_name(root) if root else '*'}-*")


@contextlib.contextmanager
def _locked(folder: str) -> Iterator[bool]:
    """False if another run has the folder. It does not wait, as that run may be waiting for us."""
    with contextlib.ExitStack() as stack:
        try:
            descriptor = os.open(folder, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            held = os.path.samestat(os.fstat(descriptor), os.stat(folder))  # `remove` may have come first
        except (BlockingIOError, FileNotFoundError):
            held = False
        yield held


def remove(folder: str) -> bool:
    """False if a run is using it."""
    with _locked(folder) as held:
        if held:
            scratch.remove(f"{folder}/state")
            scratch.remove(folder)
        return held


@contextlib.contextmanager
def acquire(store: Store, root: str, target: str) -> Iterator["ToolCache | None"]:
    """None if another run is using it."""
    folder = f"{store.root}/{FOLDER}/{_name(root)}-{_name(target)}"
    os.makedirs(folder, exist_ok=True)
    with _locked(folder) as held:
        cache = ToolCache(folder)
        try:
            yield cache if held else None
        finally:
            store.tally.grew(cache.grown)
            store.group.share_all(folder)


class ToolCache:
    def __init__(self, folder: str) -> None:
        self._folder = folder
        self.grown = 0  # bytes
        self._current, self._saved = f"{folder}/current", f"{folder}/saved"
        self._state, self._running = f"{folder}/state", f"{folder}/running"

    def state(self) -> State | None:
        try:
            with open(self._state, "rb") as file:
                (trace,), *rows = codec.unseal(_HEADER, file.read()) or []
        except (OSError, ValueError):
            return None
        decoded = Shallow.decode(trace.encode())
        times = {row[1]: int(row[2]) if row[2] else None for row in rows if row[0] == "time"}
        groups = [Group(row[1], tuple(row[2:])) for row in rows if row[0] == "group"]
        return State(decoded, times, groups) if decoded else None

    def empty(self) -> None:
        for path in (self._state, self._running, self._current, self._saved):
            scratch.remove(path)

    def begin(self, count: int) -> list[str]:
        """That many folders, as the last good run left them."""
        folders = [f"{self._current}/{number}" for number in range(count)]
        if os.path.exists(self._running):
            _mirror(self._saved, self._current, self._began())
        for folder in (*folders, self._saved):
            os.makedirs(folder, exist_ok=True)
        with open(self._running, "w"):  # its ctime is the start of the run, by the file system's own clock
            pass
        return folders

    def was_written(self) -> bool:
        """Whether this run has written a file."""
        began, statuses = self._began(), (status for _, status in scratch.walk(self._current))
        return any(each.st_ctime_ns >= began and not stat.S_ISDIR(each.st_mode) for each in statuses)

    def commit(self, state: State) -> None:
        scratch.remove(self._state)  # if we are killed from here on, the next run starts empty
        self.grown += 2 * _mirror(self._current, self._saved, self._began())
        os.unlink(self._running)
        times = (("time", path, str(when or "")) for path, when in sorted(state.times.items()))
        groups = (("group", program, *paths) for program, paths in state.groups)
        with open(self._state, "wb") as file:
            file.write(codec.seal(_HEADER, [(state.trace.encode().decode(),), *times, *groups]))

    def _began(self) -> int:
        return os.stat(self._running).st_ctime_ns


def _mirror(source: str, copy: str, since_ns: int) -> int:
    """Make `copy` equal to `source`, times included. Where they look alike, ctime tells of a hidden write.

    Returns by how many bytes it has grown.
    """
    wanted = {path: status for path, status in scratch.walk(source) if kind_of(status)}
    kept, grown = set(), sum(map(size.taken, wanted.values()))
    for path, had in list(scratch.walk(copy)):
        status, grown = wanted.get(path), grown - size.taken(had)
        if status and _is_same(status, had, since_ns):
            kept.add(path)
        else:
            scratch.remove(f"{copy}/{path}")
    for path, status in wanted.items():
        if path in kept:
            continue
        if stat.S_ISDIR(status.st_mode):
            os.mkdir(f"{copy}/{path}")
        else:
            shutil.copy2(f"{source}/{path}", f"{copy}/{path}", follow_symlinks=False)
    return grown


def _is_same(one: os.stat_result, other: os.stat_result, since_ns: int) -> bool:
    if stat.S_ISDIR(one.st_mode):
        return stat.S_ISDIR(other.st_mode)
    alike = (one.st_mode, one.st_size, one.st_mtime_ns) == (other.st_mode, other.st_size, other.st_mtime_ns)
    return alike and max(one.st_ctime_ns, other.st_ctime_ns) < since_ns
