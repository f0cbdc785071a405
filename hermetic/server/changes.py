"""Wait until something that a probe has looked at is different."""

import os
import stat
from collections.abc import Iterable
from contextlib import suppress
from types import TracebackType

import trio
from inotify_simple import INotify, flags

from hermetic.probe import Probe
from sandbox import Disk, below, join, stamp

_EVENTS = flags.CLOSE_WRITE | flags.ATTRIB | flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO
_QUIET = 0.01  # seconds without an event, so that an editor's several steps count as one save
_MOST_QUIETS = 20
_POLL = 2.0  # for what inotify cannot see: hard links, network file systems, its own limits


class Changes:
    def __init__(self) -> None:
        self._inotify = INotify(nonblocking=True)
        self._folders: dict[int, str] = {}
        self._disk = Disk()

    def __enter__(self) -> "Changes":
        return self

    def __exit__(self, *_: type[BaseException] | BaseException | TracebackType | None) -> None:
        self._inotify.close()

    async def next(self, probe: Probe, store: str | None) -> set[str]:
        """The paths outside the store that differ from the probe's notes, once there are any."""
        paths = {path for path in probe.statuses if store is None or below(path, store) is None}
        for folder in {*map(os.path.dirname, paths), *paths.intersection(probe.listings)}:
            with suppress(OSError):
                self._folders[self._inotify.add_watch(folder, _EVENTS)] = folder
        suspects = paths
        while not (changed := set(self._differing(probe, suspects))):
            suspects = paths
            with trio.move_on_after(_POLL):
                await trio.lowlevel.wait_readable(self._inotify.fileno())
                suspects = paths & await self._burst()
        return changed

    async def _burst(self) -> set[str]:
        named: set[str] = set()
        for _ in range(_MOST_QUIETS):
            events = [event for event in self._inotify.read(timeout=0) if event.wd in self._folders]
            if not events:
                break
            for event in events:
                named |= {self._folders[event.wd], join(self._folders[event.wd], event.name)}
            await trio.sleep(_QUIET)
        return named

    def _differing(self, probe: Probe, paths: Iterable[str]) -> Iterable[str]:
        for path in paths:
            before, now = probe.statuses[path], self._disk.lstat(path)
            if before is None or now is None or stat.S_IFMT(before.st_mode) != stat.S_IFMT(now.st_mode):
                differs = before is not now
            elif stat.S_ISDIR(now.st_mode):
                listed = path in probe.listings and stamp(before) != stamp(now)
                differs = listed and probe.listings[path] != self._disk.entries(path)
            else:
                differs = stamp(before) != stamp(now)
            if differs:
                yield path
