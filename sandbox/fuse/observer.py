"""Answers the file server's questions from a view, writes down each answer, and notes the violations."""

import os
import zlib
from collections import defaultdict

from paths import Stamp, join, stamp
from sandbox.fuse import process
from sandbox.fuse.checkout_use import CheckoutWatcher
from sandbox.rules import libraries
from sandbox.rules.host import TO_WORKSPACE
from sandbox.rules.layout import BULK_BYTES, WORKSPACE
from sandbox.rules.libraries import LOADER_CACHE
from sandbox.rules.observations import Observations
from sandbox.rules.shown import (
    ABSENT,
    HOLDS,
    LIST,
    STAT,
    UNDECLARED,
    UNDECLARED_HOST,
    Access,
    Listing,
    Shown,
    View,
)
from sandbox.rules.view import RunView

_IN_WORKSPACE = f"{WORKSPACE}/"
_MOST_CHECKSUMMED = 8 << 20  # bytes of one file


class Observer:
    """Watches one run's own view, or a view of the host that many runs use in turn.

    It must never look at the run's writes: a recipe may hold a lock there while it waits for our answer.
    """

    def __init__(self, view: View, by_process: bool = False) -> None:
        self.view = view
        self.shown: dict[str, Shown] = {}  # this epoch's answers: a path is observed once
        self.opened: set[str] = set()
        self.repeatable = 0  # requests that a copy of the file would have spared us
        self._of_run = isinstance(view, RunView)
        self._absent = view.grants.absent if isinstance(view, RunView) else frozenset()
        self._epoch = 0
        self._hid = False
        self._seen = Observations()
        self._listings: dict[str, Listing] = {}  # of this epoch
        self._all_listings: dict[str, Listing] = {}
        self._listers: dict[str, set[int]] = defaultdict(set)
        self._violations: dict[str, Access] = {}
        self._written: set[str] = set()  # or deleted
        self._libraries: set[str] = set()  # entries of the loader's cache that are yet to be written down
        self._watcher: CheckoutWatcher | None = None
        if isinstance(view, RunView):
            view.project.leftovers.forget()
            if view.grants.in_place is None:
                self._watcher = CheckoutWatcher(view, by_process)
                self._seen.checkout_use = self._watcher.checkout_use

    def next_epoch(self) -> None:
        """The view has been granted more."""
        self._epoch += 1
        self.shown.clear()
        self._listings.clear()

    def forget_misses(self) -> None:
        """A dependency has been attached where there was nothing."""
        self.shown = {path: shown for path, shown in self.shown.items() if shown.kind or shown.observed}

    def hid_something(self) -> bool:
        """Whether a lookup was refused since the last call."""
        hid, self._hid = self._hid, False
        return hid

    def look(self, path: str) -> Shown:
        shown = self.shown.get(path)
        if shown is None:
            self.shown[path] = shown = self.view.look(path)
            if shown.observed:
                self._seen.facts[self._epoch, STAT, path] = shown.fact
            elif shown.real:
                self._seen.in_dependencies.add(shown.real)
            if not self._of_run and (entry := libraries.entry_for(path)):
                self._libraries.add(entry)
        return shown

    def lookup(self, path: str, pid: int) -> Shown:
        shown = self.look(path)
        if path in self._absent:
            return ABSENT
        if self.watches(shown):
            self._suspect(path, shown, pid)
        if self._watcher and path.startswith(_IN_WORKSPACE):
            self._watcher.found(path, shown, pid, self._has_listed(path, pid))
        return shown

    def watches(self, shown: Shown) -> bool:
        """Whether every lookup of this matters, so that the kernel must not cache it."""
        return shown.verdict is not None

    def _has_listed(self, path: str, pid: int) -> bool:
        return pid in self._listers.get(path.rpartition("/")[0], ())

    def _suspect(self, path: str, shown: Shown, pid: int) -> None:
        """Note a lookup of something that the run should not have. Opening it is noted by `use`."""
        self._hid = True
        if path in self.opened or not shown.verdict:
            return
        # An enforcing run would not have found the name in a listing. `audit` checks whether that matters.
        if shown.kind and path not in self._violations and self._has_listed(path, pid):
            return
        action = process.action(pid)
        if shown.kind:
            writing: tuple[int, ...] = (process.DELETING,)
        elif self._of_run and path in self._violations:
            # After a miss, we are asked again only to remove what the run has made there.
            writing = (process.DELETING, process.RENAMING)
        else:
            writing = (process.MAKING_FOLDER,) if shown.verdict == UNDECLARED else ()
        if action in writing:
            self._written.add(path)
        elif action != process.DELETING and path not in self._violations:
            name = shown.real if shown.verdict == UNDECLARED_HOST else path
            self._violations[path] = Access(shown.verdict, name, process.name_of(pid))
            if name != path and _is_from_root(process.path_asked_for(pid)):
                self._seen.from_root[name] = path
            if shown.verdict == UNDECLARED and not shown.kind and action in process.LOOKING:
                self._seen.checkout_use.tested.add(path)
            elif shown.verdict == UNDECLARED and not shown.kind and action == process.UPDATING:
                self._seen.checkout_use.updated[path] = self._violations[path].process

    def listing(self, folder: str, pid: int) -> Listing:
        self._listers[folder].add(pid)
        listing = self._listings.get(folder)
        if listing is None:
            listing = self.view.listing(folder)
            self._seen.checkout_use.unlisted.update(join(folder, name) for name in listing.hidden)
            if listing.observed:
                self._seen.facts[self._epoch, LIST, folder] = listing.fact
            for parent, _, name in (path.rpartition("/") for path in self._absent):
                if parent == folder:
                    listing.entries.pop(name, None)
            self._listings[folder] = self._all_listings[folder] = listing
        if listing.beside:
            self._hid = True
            self._violations[folder] = Access(UNDECLARED_HOST, listing.beside, process.name_of(pid))
            self._seen.from_root[listing.beside] = folder
        return listing

    def use(self, path: str, shown: Shown, pid: int, version: Stamp | None = None) -> None:
        """The run opens a file, whose bytes are those of `version`, or reads a link."""
        if shown is TO_WORKSPACE:  # it is never copied, so that we hear of each run that follows it
            self._seen.ways_in.add(path)
            return
        self.repeatable += path != LOADER_CACHE
        if self._watcher:
            self._watcher.opened(path, shown, pid)
        if path not in self.opened:
            self.opened.add(path)
            if version:
                self._depend_on(path, shown, version)
            if shown.verdict:
                self._violations[path] = Access(shown.verdict, path, process.name_of(pid))

    def starts_program(self, pid: int) -> None:
        """It is opening the loader's cache, which is never copied so that we hear of each program."""
        self._seen.compiled_for_native |= process.compiles_for_native(pid)

    def _depend_on(self, path: str, shown: Shown, version: Stamp) -> None:
        self._seen.reads[self._epoch, path] = (shown.real, version, shown.observed)
        if self._checksums(shown):
            self._seen.chunks.setdefault(shown.real, [])

    def _checksums(self, shown: Shown) -> bool:
        """Whether the bytes that are served of it are noted, to be checked if only its ctime changes."""
        return self._of_run and shown.observed and bool(shown.version) and shown.size <= _MOST_CHECKSUMMED

    def served(self, shown: Shown, offset: int, data: bytes) -> None:
        if self._checksums(shown):
            self._seen.chunks.setdefault(shown.real, []).append((offset, len(data), zlib.crc32(data)))

    def check_version(self, shown: Shown, before: Stamp | None, now: Stamp) -> None:
        if before not in (None, now) and not (before and before[1:] == now[1:] and self._checksums(shown)):
            self.changed(shown.real)

    def changed(self, real: str) -> None:
        self._seen.changed.append(real)

    def fault(self, path: str, error: OSError) -> None:
        self._seen.faults.append(f"{path}: {error.strerror}")

    def collect(self, writes: list[str]) -> Observations:
        """All that is new since the last call. A look at a path that the run then wrote is no violation."""
        written = self._written.union(writes)
        for path in list(written):  # and the folders above
            while (path := path.rpartition("/")[0]) and path not in written:
                written.add(path)
        try:
            self._note_libraries()
            if self._watcher:
                self._note_checkout_use(self._watcher, written)
        except OSError as error:
            self.fault(error.filename, error)
        seen, self._seen = self._seen, Observations()
        forgiven = written - self.opened
        seen.violations = [access for path, access in self._violations.items() if path not in forgiven]
        seen.checkout_use.tested -= written
        self._violations.clear()
        self._listers.clear()
        return seen

    def _note_libraries(self) -> None:
        cache = self.shown.get(LOADER_CACHE)
        if cache and cache.content is not None:
            if stamp(os.lstat(LOADER_CACHE)) != cache.version:
                self.changed(LOADER_CACHE)
            while self._libraries:
                name = self._libraries.pop()
                self._seen.facts[0, STAT, f"{LOADER_CACHE}/{name}"] = libraries.entry(cache, name).fact

    def _note_checkout_use(self, watcher: CheckoutWatcher, written: set[str]) -> None:
        watcher.judge_files(written)
        for folder, holds in watcher.judge_folders(written, self._all_listings).items():
            self._seen.facts[self._epoch, HOLDS, folder] = str(holds)
        for path, shown in watcher.judge_times(written):
            if shown.version and shown.size < BULK_BYTES:  # an edit to it must rerun what was made from it
                self._depend_on(path, shown, shown.version)


def _is_from_root(path: str) -> bool:
    return path.startswith("/") and not path.startswith(_IN_WORKSPACE) and "/../" not in path
