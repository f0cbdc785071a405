"""Notes where a run may have been affected by a leftover in the checkout, although it broke no rule.

`hermetic.engine.leftovers` explains what is done with these notes.
"""

import os
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping

from paths import FILE, FOLDER
from sandbox.fuse import process
from sandbox.rules.observations import CheckoutUse, Reader
from sandbox.rules.shown import Listing, Shown
from sandbox.rules.view import RunView


class CheckoutWatcher:
    """Hears what one recipe finds and opens in the project. Paths are the sandbox's."""

    def __init__(self, view: RunView, by_process: bool) -> None:
        self.checkout_use = CheckoutUse()
        self._readers: dict[tuple[int, str], Reader] | None = {} if by_process else None
        self._view = view
        self._folders: dict[str, bool] = {}  # whether `mkdir` was the first to find each
        self._entered: set[str] = set()  # the folders in which something was looked up
        self._unopened: dict[str, tuple[int, Shown]] = {}  # files that their finder has not opened
        self._opened: dict[str, Shown] = {}
        self._openers: dict[int, int] = {}  # how many files had been opened before each one's first
        self._opened_late: dict[int, set[str]] = defaultdict(set)  # by their finder, which had ended by then

    def found(self, path: str, shown: Shown, pid: int, has_listed: bool) -> None:
        """`has_listed` if this process has listed the folder that holds it."""
        self._entered.add(path.rpartition("/")[0])
        if shown.built:
            return
        if shown.kind == FILE:
            # `ls -l` and `find` inspect whatever a listing names.
            is_new = path not in self._unopened and path not in self._opened
            if is_new and not (has_listed and process.action(pid) == process.INSPECTING):
                self._unopened[path] = (pid, shown)
                if reader := self._reader(pid):
                    reader.found.add(path)
        elif shown.kind == FOLDER and path not in self._folders and not self._view.leads_to_grant(path):
            self._folders[path] = process.action(pid) == process.MAKING_FOLDER
        elif shown.silently_hidden:
            self.checkout_use.silently_hidden.add(path)

    def opened(self, path: str, shown: Shown, pid: int) -> None:
        if shown.built:
            return
        self._openers.setdefault(pid, len(self._opened))
        if path in self._unopened:
            finder = self._unopened[path][0]
            if process.are_one_process(pid, finder):
                del self._unopened[path]
            elif finder in self._openers and path not in self._opened and process.has_ended(finder):
                self._opened_late[finder].add(path)
        self._opened[path] = shown
        if reader := self._reader(pid):
            reader.opened.add(path)

    def _reader(self, thread: int) -> Reader | None:
        if self._readers is None:
            return None
        key = process.owner_of(thread)  # with its name, which changes when it starts another program
        if key not in self._readers:
            self._readers[key] = Reader(key[1], set(), set())
            self.checkout_use.readers.append(self._readers[key])
        return self._readers[key]

    def judge_files(self, written: set[str]) -> None:
        """Note each leftover that the run used and a clean checkout lacks.

        A compiled file that git does not ignore may be vendored. That is noted only where the run writes
        its like: an old archive that it adds to, or an old object that `*.o` picks up beside the new ones.
        """
        tested = (path for path, (_, shown) in self._unopened.items() if shown.age and path not in written)
        if used := [*tested, *(path for path, shown in self._opened.items() if shown.age)]:
            project, kinds = self._view.project, set(map(_kind, written))
            self.checkout_use.products.update(
                path
                for path in filter(self._view.is_unnamed_leftover, used)
                if project.leftovers.is_disposable(project.relative(path) or "", is_folder=False)
                or (path in self._opened and _kind(path) in kinds)
            )

    def judge_folders(self, written: Container[str], listings: Mapping[str, Listing]) -> dict[str, bool]:
        """Note the folders that the run did more than pass through. Returns whether each holds an input."""
        holds = {}
        for folder, by_mkdir in self._folders.items():
            parent, _, name = folder.rpartition("/")
            if folder in written:
                mattered = not by_mkdir  # if it asked for the folder, it did not mind that it was there
            elif parent in listings and name in listings[parent].entries:
                mattered = by_mkdir
            else:
                mattered = folder in listings or folder not in self._entered
            if mattered:
                holds[folder] = self._view.holds(folder)
                if not holds[folder]:
                    self.checkout_use.folders.add(folder)
                elif (by_mkdir or folder in written) and self._view.is_unnamed_leftover(folder):
                    self.checkout_use.products.add(folder)
        return holds

    def judge_times(self, written: Container[str]) -> Iterator[tuple[str, Shown]]:
        """Yield each file that the run may have compared by its time, and so left unread.

        make opens neither a product nor its source, and if it skips the rule nothing reads the source.
        """
        if self._view.grants.default_time is not None:
            return  # a tool cache is in use, and shows each edited file as newer
        by_process: dict[int, tuple[set[str], set[str]]] = defaultdict(lambda: (set(), set()))
        for path, (pid, shown) in self._unopened.items():
            if path not in written:
                used, unread = by_process[pid]
                (used if path in self._opened or not shown.size else unread).add(path)
        for used, unread in by_process.values():
            if used and unread:
                self.checkout_use.compared.append((used, unread))
                yield from ((path, self._unopened[path][1]) for path in unread)
        for pid, late in self._opened_late.items():
            earlier = list(self._opened)[: self._openers[pid]]  # its looks at these were not seen
            products, sources = ({path for path in each if path not in written} for each in (late, earlier))
            self.checkout_use.compared_unseen.append((products, products | sources))


def _kind(path: str) -> tuple[str, str]:
    """A file's folder and suffix. One with no suffix is of a kind of its own."""
    return os.path.dirname(path), os.path.splitext(path)[1] or path
