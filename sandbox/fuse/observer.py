"""Answers a run's questions from its view, writes down each answer, and judges what it reached for."""

import os
from collections import defaultdict

from sandbox.fuse import process
from sandbox.rules.disk import FOLDER, Stamp
from sandbox.rules.observations import Observations
from sandbox.rules.shown import ABSENT, HOLDS, LIST, STAT, UNDECLARED, Access, Listing, Shown, View

_REMOVERS = ("rm", "unlink")  # they look only in order to delete, and the deletion is thrown away


class Observer:
    def __init__(
        self, view: View, upper: str | None = None, record: bool = False, opens_only: bool = False
    ) -> None:
        """`upper` is where the run's writes land. If `opens_only`, only opening an undeclared file counts."""
        self.view = view
        self.shown: dict[str, Shown] = {}  # this epoch's answers: a path is observed once
        self.opened: set[str] = set()
        self.repeatable = 0  # requests that a copy of the file would have spared us
        self._upper = upper
        self._record = record
        self._opens_only = opens_only
        self._epoch = 0
        self._hid = False
        self._seen = Observations()
        self._listings: dict[str, Listing] = {}
        self._listers: dict[str, set[int]] = defaultdict(set)
        self._violations: dict[str, Access] = {}
        self._written: set[str] = set()

    def next_epoch(self) -> None:
        """The view has been granted more."""
        self._epoch += 1
        self.shown.clear()
        self._listings.clear()

    def forget_misses(self) -> None:
        """A dependency has been attached where there was nothing."""
        self.shown = {path: shown for path, shown in self.shown.items() if shown.kind or shown.observed}

    def hid_something(self) -> bool:
        """Since the last call."""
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
        return shown

    def lookup(self, path: str, pid: int) -> Shown:
        shown = self.look(path)
        if self.watches(shown):
            self._suspect(path, shown, pid)
        elif shown.kind == FOLDER and shown.observed and self._upper and self._yields_to_mkdir(path, pid):
            self._seen.doubts.hid_files = True
            return ABSENT
        return shown

    def watches(self, shown: Shown) -> bool:
        """Whether every lookup of this matters, so that the kernel must not cache it."""
        return shown.verdict is not None and not (self._opens_only and shown.verdict == UNDECLARED)

    def _suspect(self, path: str, shown: Shown, pid: int) -> None:
        self._hid = True
        # The overlay asks again when it deletes or renames a file that the run has made itself.
        if self._upper and os.path.lexists(self._upper + path):
            self._written.add(path)
        # `ls -l` and `find` look at whatever a listing names. Enforcing, they would not have heard of it.
        elif path not in self._violations and not (
            shown.kind and pid in self._listers[os.path.dirname(path)]
        ):
            name = process.name_of(pid)
            if shown.verdict and name not in _REMOVERS:
                self._violations[path] = Access(shown.verdict, path, name)

    def _yields_to_mkdir(self, folder: str, pid: int) -> bool:
        """`mkdir build` must work although the checkout has an undeclared build folder."""
        if self._opens_only or not process.is_making_folder(pid):
            return False
        minds = process.minds_existing_folder(pid)
        if minds is False:
            return False
        holds = self.view.holds(folder)
        self._seen.facts[self._epoch, HOLDS, folder] = str(holds)
        if minds is None and not holds:
            # The modes part ways here. They list the parent differently, so neither reuses the other's run.
            self.listing(os.path.dirname(folder), 0)
            return not self._record
        return not holds

    def listing(self, folder: str, pid: int) -> Listing:
        self._listers[folder].add(pid)
        listing = self._listings.get(folder)
        if listing is None:
            self._listings[folder] = listing = self.view.listing(folder)
            self._seen.doubts.hid_files |= listing.hid_files
            if listing.observed:
                self._seen.facts[self._epoch, LIST, folder] = listing.fact
        return listing

    def use(self, path: str, shown: Shown, pid: int, version: Stamp | None = None) -> None:
        """The run opens a file, whose bytes are those of `version`, or reads a link."""
        self.repeatable += 1
        if version and path not in self.opened:
            self._seen.reads[self._epoch, path] = (shown.real, version, shown.observed)
        if shown.verdict and path not in self.opened:
            self._violations[path] = Access(shown.verdict, path, process.name_of(pid))
        self.opened.add(path)

    def changed(self, real: str) -> None:
        self._seen.changed.append(real)

    def fault(self, path: str, error: OSError) -> None:
        self._seen.faults.append(f"{path}: {error.strerror}")

    def collect(self, writes: list[str]) -> Observations:
        """All that is new since the last call. A look at a path that the run then wrote is forgiven."""
        written = self._written.union(writes) - self.opened
        seen, self._seen = self._seen, Observations()
        seen.violations = [access for path, access in self._violations.items() if path not in written]
        self._violations.clear()
        self._listers.clear()
        return seen
