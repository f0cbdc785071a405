"""One run as the file server knows it, and the rules for what goes in its journal."""

import os
import stat
from collections.abc import Iterable
from hashlib import blake2b

from sandbox import processor
from sandbox.fuse import process
from sandbox.observed.journal import MOVED_FOLDER, Disguise, Journal, Settings, state_of

_SYSTEM = ("/usr/", "/lib/", "/lib64/", "/bin/", "/sbin/", "/etc/", "/opt/")
_SMALL = 1 << 16  # bytes
_SYSTEM_LINKS = ("/lib", "/lib64", "/bin", "/sbin")


class Run:
    def __init__(self, settings: Settings, leader: int) -> None:
        self.settings = settings
        self.leader = leader  # the process from which all of the run's descend
        self.journal = Journal()
        self.namespace = ""
        self.own_folders: set[str] = set()  # it made them, so nothing in them is a fact
        self.own_fifos: set[str] = set()
        self.files: dict[int, str] = {}  # the path by which it last reached each shared node
        self._project = tuple(f"{folder}/" for folder in settings.project)
        self.is_common = False  # nothing that it is shown can change unnoticed
        self.crossings: dict[str, int] = {}  # how often it has looked up each common folder
        self.real_places = {shown: real for real, shown in settings.disguise.moved}
        self.shown_places = dict(settings.disguise.moved)
        self._is_disguised = settings.disguise != Disguise()
        self._askers: dict[str, list[int]] = {}  # the threads that have looked up each unchanged path
        self._openers: dict[str, set[int]] = {}

    def finish(self) -> Journal:
        """Its journal. What its surviving processes do from now on is written down for nobody."""
        journal, self.journal = self.journal, Journal()
        for path, askers in self._askers.items():
            if path.startswith(self._project) and not self._openers.get(path, set()).issuperset(askers):
                journal.examined.add(path)
        return journal

    def is_system(self, path: str) -> bool:
        return (path.startswith(_SYSTEM) or path in _SYSTEM_LINKS) and not path.startswith(self._project)

    def disguises(self, path: str) -> bool:
        """Whether it is shown another time, owner or inode of the path than other runs are."""
        return self._is_disguised and f"{path}/".startswith(self._project)

    def starts_program(self, thread: int) -> None:
        if any(map(processor.NATIVE.fullmatch, process.arguments(thread))):
            self.journal.compiles_for_native = True

    def looks(self, folder: str, path: str, status: os.stat_result | None, thread: int) -> None:
        journal = self.journal
        if path not in journal.found:
            own = status is None or folder in self.own_folders
            journal.found[path] = None if own or status is None else state_of(path, status)
            self._askers[path] = [thread]
        elif len(askers := self._askers.get(path, [])) < 4:
            askers.append(thread)

    def keeps_asking(self, path: str) -> bool:
        """Whether one thread has asked again and again, as a compiler does for `sys` in each -I folder."""
        askers = self._askers.get(path, [])
        return len(askers) > 2 and len({*askers}) == 1

    def reads(self, path: str, thread: int) -> None:
        journal = self.journal
        self._openers.setdefault(path, set()).add(thread)
        if self.settings.on_the_side and path.startswith(self._project) and process.truncates(thread):
            return  # it is the overlay that reads the file, to copy it up
        if path not in journal.read and path not in journal.changed and journal.found.get(path):
            journal.read[path] = "" if self.is_system(path) else process.name_of(thread)

    def opens(self, path: str, flags: int) -> None:
        """It has opened a file for writing that it had not changed before."""
        if flags & os.O_APPEND and not flags & os.O_TRUNC:
            self.journal.appended.add(path)

    def lists(self, folder: str, names: Iterable[str]) -> None:
        """Notes the names as they were before the run changed any."""
        journal = self.journal
        if folder in journal.listed or folder in self.own_folders:
            return
        start = f"{folder.rstrip('/')}/"
        listing = [name for name in names if start + name.rstrip("/") not in journal.changed]
        for path in journal.changed:
            if (before := journal.found.get(path)) and os.path.dirname(path) == folder:
                listing.append(path[len(start) :] + "/" * stat.S_ISDIR(before.mode))
        journal.listed[folder] = sorted(listing)

    def will_change(self, path: str, thread: int, updates: bool) -> str | None:
        """Call it before a change, and pass what it returns to `changes` if that succeeds."""
        journal = self.journal
        if path in journal.changed:
            return None
        if self.settings.copies and journal.found.get(path) and path.startswith(self._project):
            self._keep_copy(path)
        if len(self._askers.get(path, [])) > 1:  # the change itself takes one lookup
            journal.probed.add(path)
            if (before := journal.found.get(path)) and before.stamp[2] < _SMALL and (digest := _digest(path)):
                journal.replaced[path] = digest
        return _digest(path) if (updates or path in journal.read) and journal.found.get(path) else None

    def _keep_copy(self, path: str) -> None:
        """If this fails, so does the change."""
        if path not in self.settings.expendable and path not in self.journal.copies:
            from sandbox.observed.copies import keep_copy

            self.journal.copies[path] = keep_copy(path, self.settings.project[0], self.settings.copies)

    def changes(self, path: str, updates: bool, digest: str | None, others: Iterable["Run"]) -> None:
        journal = self.journal
        if path not in journal.changed:
            journal.found.setdefault(path, None)
            if updates:
                journal.updated.add(path)
            if digest:
                journal.digests.setdefault(path, digest)
            for other in others:
                if other is not self and path in other.journal.changed:
                    journal.shared_writes.add(path)
                    other.journal.shared_writes.add(path)
        journal.changed.pop(path, None)
        journal.changed[path] = None

    def links(self, path: str, thread: int) -> None:
        """A second name for a file reads it, and changes its stamp."""
        self.reads(path, thread)
        if path in self.journal.read and path not in self.journal.changed and (digest := _digest(path)):
            self.journal.digests.setdefault(path, digest)

    def moves_folder(self, old: str, new: str) -> None:
        """What the run made in a folder of its own has a new path now."""
        journal = self.journal
        if old not in self.own_folders:
            journal.troubles.setdefault(MOVED_FOLDER, old)
            return
        for path in [path for path in journal.changed if path == old or path.startswith(f"{old}/")]:
            moved = new + path[len(old) :]
            journal.found.setdefault(moved, None)
            journal.changed[moved] = None
            for marked in (journal.dated, self.own_folders):
                if path in marked:
                    marked.add(moved)


def _digest(path: str) -> str | None:
    content = blake2b(digest_size=32)
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb", buffering=0) as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                return None
            while chunk := file.read(1 << 18):
                content.update(chunk)
    except OSError:
        return None
    return content.hexdigest()
