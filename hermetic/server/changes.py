"""Find what differs from a probe's notes.

Stamps decide. File events only say where to look sooner, so a lost event never hides a change that a
result rests on.
"""

import os
import select
import stat
import time
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress

from inotify_simple import INotify, flags

from hermetic.noop.stamps import Brief, brief, moved
from hermetic.probe import Probe
from hermetic.server.stamp_table import StampTable
from hermetic.store.objects import BLOB, RECORD, TRACE, TREE
from paths import Disk, below, join, settle, stamp

_NAMES = flags.CREATE | flags.DELETE | flags.MOVED_FROM | flags.MOVED_TO
_SAVES = _NAMES | flags.CLOSE_WRITE | flags.ATTRIB
_DAMAGE = flags.MODIFY | flags.ATTRIB
_QUIET = 0.01  # seconds without an event, so that an editor's several steps count as one save
_MOST_QUIETS = 20
_POLL = 2.0  # seconds; for what inotify cannot see: hard links, network file systems, its own limits


class Changes:
    """Checks each noted file by its own stamp, and the other notes by the stamp of their folder.

    A link or an absent name cannot change unless its folder does. Nor can an object in the store, short of
    damage in place. An event reveals that; if the event is lost, the intact copy in memory is used.
    """

    def __init__(self, probe: Probe) -> None:
        self._probe = probe
        self._disk = Disk()
        self._events = _Events()
        self._stamps = StampTable()
        self.restart(None)

    def restart(self, store: str | None) -> None:
        """Call it when the probe has restarted, or the store is another."""
        self._probe.new_notes = list(self._probe.statuses)
        self._store = store
        self._objects = tuple(f"{store}/{kind}/" for kind in (BLOB, TREE, TRACE, RECORD) if store)
        self._stamps.close()
        self._stamps = StampTable()
        self._folders: dict[str, Brief] = {}
        self._held: dict[str, set[str]] = defaultdict(set)  # the paths that each of `_folders` stands for
        self._suspects: set[str] = set()  # those of them that have changed, until `find` reports them

    def close(self) -> None:
        self._stamps.close()
        self._events.close()

    def find(self) -> set[str]:
        self._index()
        suspects = self._stamps.moved(meanwhile=self._check_folders)
        changed = set(self._differing({*suspects, *self._suspects}))
        self._suspects.clear()
        return changed

    def prepare(self) -> None:
        """The part of `find` that deals with the last build's own writes, which can be done while idle."""
        self._index()
        self._check_folders()
        self._stamps.share()

    def _check_folders(self) -> None:
        for folder, _, _ in self._events.read():
            if folder in self._folders and folder.startswith(self._objects):
                self._folders[folder] = ()
        for folder in moved(self._folders.items(), os.stat):
            watched = not folder.startswith(self._objects) or self._events.watch(folder, _DAMAGE)
            self._folders[folder] = _settled(folder) if watched else ()
            self._suspects.update(self._differing(self._held[folder]))

    def wait(self) -> None:
        """Return once something outside the store has changed."""
        self._index()
        probe = self._probe
        paths = {path for path in probe.statuses if not self._store or below(path, self._store) is None}
        for folder in {*map(os.path.dirname, paths), *paths.intersection(probe.listings)}:
            self._events.watch(folder, _SAVES)
        suspects, next_poll = paths, time.monotonic() + _POLL
        while not any(self._differing(suspects)):
            suspects = paths & self._burst(next_poll - time.monotonic())
            if time.monotonic() >= next_poll:  # by the clock, so that a busy unrelated file cannot put it off
                suspects, next_poll = paths, time.monotonic() + _POLL

    def _burst(self, timeout: float) -> set[str]:
        named: set[str] = set()
        for _ in range(_MOST_QUIETS):
            if not (events := self._events.read(timeout)):
                break
            for folder, name, mask in events:
                named |= {join(folder, name), folder} if mask & _NAMES else {join(folder, name)}
                if folder in self._folders:
                    self._folders[folder] = ()
            time.sleep(_QUIET)
            timeout = 0
        return named

    def _index(self) -> None:
        probe = self._probe
        paths, probe.new_notes = probe.new_notes, []
        for path in filter(probe.statuses.__contains__, paths):
            status = probe.statuses[path]
            if status is None or stat.S_ISLNK(status.st_mode) or path.startswith(self._objects):
                folder = path.rpartition("/")[0] or "/"
                self._held[folder].add(path)
                self._folders.setdefault(folder, ())
                self._stamps.discard(path)
            else:
                self._stamps.put(path, brief(status))

    def _differing(self, paths: Iterable[str]) -> Iterator[str]:
        probe, lstat = self._probe, self._disk.lstat
        for path in paths:
            if path not in probe.statuses:
                self._stamps.discard(path)
                continue
            before, now = probe.statuses[path], lstat(path)
            if before is None or now is None:
                differs = before is not now
            elif not stat.S_ISDIR(now.st_mode):
                differs = brief(before) != brief(now) or stamp(before) != stamp(now)
            else:  # a save by renaming changes a folder's stamp, but not its listing
                listing = probe.listings.get(path)
                settled = listing is None or settle(now)
                relisted = listing is not None and listing != self._disk.entries(path)
                differs = relisted or before.st_mode != now.st_mode
                if settled and not differs:
                    self._stamps.put(path, brief(now))
            if differs:
                yield path


def _settled(folder: str) -> Brief:
    """A stamp that any later change must alter: None for no folder, and () if there is no such stamp."""
    try:
        status = os.stat(folder)
    except OSError:
        return None
    return brief(status) if settle(status) else ()


class _Events:
    """inotify, where the machine has any of it to spare."""

    def __init__(self) -> None:
        self._folders: dict[int, str] = {}
        self._inotify = None
        with suppress(OSError):
            self._inotify = INotify(nonblocking=True)

    def watch(self, folder: str, mask: int) -> bool:
        if self._inotify:
            with suppress(OSError):
                self._folders[self._inotify.add_watch(folder, mask)] = folder
                return True
        return False

    def read(self, timeout: float = 0) -> list[tuple[str, str, int]]:
        """Each event's folder, name and kind. If some were lost, every folder has an event."""
        waiting = select.poll()
        if self._inotify:
            waiting.register(self._inotify)
        if not (waiting.poll(max(timeout, 0) * 1000) and self._inotify):
            return []
        events = self._inotify.read(timeout=0)
        if any(event.mask & flags.Q_OVERFLOW for event in events):
            return [(folder, "", _NAMES) for folder in self._folders.values()]
        return [(self._folders[wd], name, mask) for wd, mask, _, name in events if wd in self._folders]

    def close(self) -> None:
        if self._inotify:
            self._inotify.close()
