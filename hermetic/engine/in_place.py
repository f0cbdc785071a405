"""Keeps the accounts of the targets that write at real paths in the project: who has made which path.

A file that such a target writes outside its own folder is a side file. Paths are relative to the root.
"""

import os
from collections.abc import Callable, Container, Iterable, Iterator, Mapping

from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Target
from hermetic.report import some
from hermetic.store.folders import Folders
from hermetic.store.traces import Shallow
from paths import FOLDER, Disk, Patterns, below, join, scratch
from sandbox import Pool
from sandbox.rules.git import GIT
from sandbox.rules.products import InPlaceGrant, Products
from sandbox.rules.shown import ABSENT, NO_EDGE, READ, Access
from sandbox.rules.view import ProjectView

_CACHES = Patterns(["**/__pycache__", f"**/{GIT}"])

# Given the declared outputs: the other files that earlier builds put in the project, and the maker of each.
FindLeftovers = Callable[[Container[str]], Mapping[str, str]]


class InPlaceOutputs:
    """The outputs of a build's in-place targets. With no such target, it knows of none."""

    def __init__(self, graph: Graph, folders: Folders, pool: Pool, find_leftovers: FindLeftovers) -> None:
        self._root = graph.root
        self._folders = folders
        self._store = folders.store
        self._pool = pool
        self._find_leftovers = find_leftovers
        self._names: list[str] = []
        self._owners: dict[str, int] = {}
        given: set[str] = set()
        for target in graph.targets.values():
            if target.in_place:
                declared = (target.in_place.folder, *target.in_place.files)
                self._owners |= dict.fromkeys(declared, len(self._names))
                self._names.append(target.name)
                given.update((target.cwd, target.in_place.folder))
        self.numbers = {name: number for number, name in enumerate(self._names)}
        self._leftovers = find_leftovers(self._owners)
        self._published: dict[str, str] = {}
        self._side_files: set[str] = set()  # absolute
        self.products = Products(self._owners, given, self._leftovers)
        self.project = ProjectView(pool.layout, self._store.probe, self.products if self._names else None)
        self.hidden: dict[str, frozenset[str]] = {}  # by target: files that proved to be its old products
        self.originals: dict[str, str] = {}  # the blob that each updated file had when its target read it
        if self._names:
            pool.share(self.products)

    def grant(self, target: Target, undeclared_deps: Iterable[str] = ()) -> InPlaceGrant:
        """What a run of the target may see of the outputs."""
        served = frozenset(self.numbers[name] for name in undeclared_deps)
        return InPlaceGrant(self.numbers[target.name], served, self.hidden.get(target.name, frozenset()))

    def is_from_disk(self, target: Target, path: str) -> bool:
        """Whether a run of the target is shown what the checkout has at `path`."""
        return self.products.look(path, self.grant(target), recording=False) is None

    def is_output(self, target: Target, path: str) -> bool:
        """Whether `path` lies in the target's own folder."""
        return self.products.owner(path) == self.numbers[target.name]

    def maker(self, path: str) -> str | None:
        """The target that writes `path`."""
        number = self.products.maker(path)
        return None if number is None else self._names[number]

    def removed(self, trace: Shallow) -> list[str]:
        """What the run deleted, other than declared outputs, which their owner would only make again."""
        tree = (trace.writes and self._store.tree(trace.output)) or {}
        return [path for path in trace.writes if path not in tree and self.products.owner(path) is None]

    def publish(self, trace: Shallow) -> None:
        """Make a target's tree known, so that a recording run that wants one of its files can be served."""
        name, tree = trace.target, trace.output
        if name not in self.numbers or self._published.get(name) == tree:
            return
        self._published[name] = tree
        folder = self._folders.path(tree)
        made = {
            path: entry.shown(f"{folder}/{path}")
            for path, entry in (self._store.tree(tree) or {}).items()
            if not (entry.kind == FOLDER and self.products.is_given_folder(path))
        }
        self._pool.publish(self.numbers[name], made)
        for path, shown in made.items():
            if shown.kind != FOLDER and self.products.owner(path) is None:
                self._side_files.add(join(self._root, path))

    def note_leftovers(self) -> None:
        """Hide the outputs that have just been put in place, or later runs would take them for sources."""
        if new := self._find_leftovers(self._owners).keys() - self.products.leftovers:
            self.products.leftovers |= new
            self._pool.share(self.products)

    def violations(self, trace: Shallow) -> tuple[Access, ...]:
        """The trace's violations, with its uses of the side files that other targets have made so far."""
        late = {}
        for _, aspect, real, value in trace.facts if self._side_files else ():
            if real in self._side_files and (aspect == READ or value == ABSENT.fact):
                path = below(real, self._root) or ""
                makers = self.products.makers(path)
                if path not in trace.writes and makers and self.numbers[trace.target] not in makers:
                    late[path] = Access(NO_EDGE, path, "")
        for violation in trace.violations:
            if violation.path in late:
                late[violation.path] = violation._replace(kind=NO_EDGE)
        return (*(each for each in trace.violations if each.path not in late), *late.values())

    def blame_hidden_leftover(self, result: Resolution) -> None:
        """Add to a failed run's error that it looked for a file which another target once left."""
        facts = result.trace.facts if result.trace else ()
        missed = (fact.path for fact in facts if fact.value == ABSENT.fact)
        for path in filter(None, map(self.project.relative, missed)):
            if self._leftovers.get(path, result.target.name) not in (result.target.name, ""):
                why = "an earlier build left it, and no step that this one depends on makes it"
                result.error = f"{path} is hidden: {why}; {result.error}"
                return

    def drop_caches(self, target: Target, out: str) -> None:
        """Remove from `out` what Python and git wrote for themselves outside the target's own folder."""
        for path, _ in list(Disk().find(out, _CACHES, Patterns())):
            folder = os.path.dirname(f"{out}/{path}")
            if not self.is_output(target, path) and os.path.realpath(folder) == folder:
                scratch.remove(f"{out}/{path}")

    def lost_writes(self, written: Iterable[str]) -> Iterator[str]:
        """Yield a warning if a run wrote real paths that its tree cannot hold."""

        def is_lost(path: str) -> bool:
            if (relative := self.project.relative(path)) is None:
                return path.startswith("/tmp/") and path.split("/")[2] in self.project.layout.shared_tmp
            return f"/{GIT}/" in f"/{relative}" and not relative.endswith(("/index", ".lock"))

        if lost := sorted(filter(is_lost, written)):
            yield f"{some(lost)} was thrown away: nothing is kept in .git or outside the project"
