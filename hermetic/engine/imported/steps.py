"""Steps of an imported build, which write at real paths in the project and declare reads afterwards."""

import os
from collections.abc import Iterable

from hermetic.engine.imported.ledger import Ledger
from hermetic.frontends.depfile import prerequisites
from hermetic.graph import Graph, Target
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from hermetic.store.traces import Breach, Shallow
from sandbox import scratch
from sandbox.disk import FOLDER, below, join
from sandbox.patterns import Patterns
from sandbox.pool import Pool
from sandbox.products import Products, Step
from sandbox.shown import ABSENT, NO_EDGE, READ, Shown


class InPlaceSteps:
    def __init__(self, graph: Graph, folders: Folders, store: Store, pool: Pool) -> None:
        self._graph = graph
        self._folders = folders
        self._store = store
        self._pool = pool
        self.order = graph.closure(graph.targets)
        self._numbers = {name: number for number, name in enumerate(self.order)}
        self._reach: dict[str, int] = {}
        self._published: dict[str, str] = {}
        self._side_files: set[str] = set()  # the absolute paths of undeclared outputs
        self.claims: dict[str, int] = {}
        given: set[str] = set()
        for number, name in enumerate(self.order):
            if step := graph.targets[name].in_place:
                transient = [path for path in (step.depfile, *step.files) if path is not None]
                self.claims |= dict.fromkeys((*step.outputs, *step.folders), number)
                for path in transient:
                    self.claims.setdefault(path, number)
                given.update((graph.targets[name].cwd, *step.folders))
        self.ledger = Ledger(graph, store)
        self.products = Products(self.claims, given, self.ledger.leftovers(self.claims))
        pool.share(self.products)

    def step(self, name: str, borrowed: Iterable[str]) -> Step:
        pending = [name]
        while pending:
            deps = self._graph.targets[pending[-1]].deps
            if unknown := [dep for dep in deps if dep not in self._reach]:
                pending += unknown
                continue
            reach = 0
            for dep in deps:
                reach |= self._reach[dep] | 1 << self._numbers[dep]
            self._reach[pending.pop()] = reach
        return Step(
            self._numbers[name], self._reach[name], sum(1 << self._numbers[other] for other in {*borrowed})
        )

    def maker(self, path: str) -> str | None:
        number = self.products.maker(path)
        return None if number is None else self.order[number]

    def publish(self, name: str, tree: str) -> None:
        """Show the step's tree to those that depend on it."""
        if self._published.get(name) == tree:
            return
        self._published[name] = tree
        folder = self._folders.path(tree)
        made = {
            path: Shown(kind, None, size, executable, target, f"{folder}/{path}", digest=blob or None)
            for path, (kind, blob, size, executable, target) in (self._store.tree(tree) or {}).items()
            if kind != FOLDER or not self.products.is_scaffold(path)
        }
        self._pool.publish(self._numbers[name], made)
        for path, shown in made.items():
            if shown.kind != FOLDER and self.products.claimant(path) is None:
                self._side_files.add(join(self._graph.root, path))

    def with_hindsight(self, trace: Shallow) -> tuple[Breach, ...]:
        """The run's breaches, now that it is known which undeclared outputs the other steps have."""
        late = {}
        for _, aspect, real, value in trace.facts if self._side_files else ():
            if real in self._side_files and (aspect == READ or value == ABSENT.fact):
                path = below(real, self._graph.root) or ""
                if path not in trace.writes and self._races(trace.target, self.products.makers(path)):
                    late[path] = Breach(NO_EDGE, path, "")
        for breach in trace.breaches:
            if breach.path in late:
                late[breach.path] = breach._replace(kind=NO_EDGE)
        return (*(breach for breach in trace.breaches if breach.path not in late), *late.values())

    def _races(self, name: str, makers: list[int]) -> bool:
        """Whether nothing orders the step against any of `makers`."""
        step = self.step(name, ())
        return bool(makers) and not any(
            maker == step.number
            or step.reach >> maker & 1
            or self.step(self.order[maker], ()).reach >> step.number & 1
            for maker in makers
        )

    def declared(self, target: Target, out: str) -> Patterns:
        """The sources that the step names, on its line or in the depfile that it has left in `out`."""
        assert target.in_place
        root, depfile = self._graph.root, target.in_place.depfile
        named = [join(root, path) for path in target.inputs]
        if depfile and os.path.realpath(file := f"{out}/{depfile}") == file and os.path.isfile(file):
            with open(file, "rb") as listed:
                named += [os.path.join(root, target.cwd, path) for path in prerequisites(listed.read())]
        # The sandbox saw the file at the end of each link.
        spellings = {*map(os.path.normpath, named), *map(self._store.probe.realpath, named)}
        return Patterns(paths=filter(None, (below(path, root) for path in spellings)))

    def trim(self, target: Target, out: str) -> None:
        """Take out of the step's output what its own tool would have deleted, and Python's caches."""
        step = target.in_place
        assert step
        kept = Patterns(paths=(*step.folders, *step.outputs))
        bytecode = [path for path, _ in scratch.walk(out) if os.path.basename(path) == "__pycache__"]
        depfile = [step.depfile] if step.depfile and not step.keep_depfile else []
        for path in [*step.files, *depfile, *bytecode]:
            folder = os.path.dirname(f"{out}/{path}")
            if not kept.matches(path) and os.path.realpath(folder) == folder:
                scratch.remove(f"{out}/{path}")

    def is_own(self, target: Target, path: str) -> bool:
        assert target.in_place
        claimed = self.products.claimant(path) == self._numbers[target.name]
        return claimed or path == target.in_place.depfile or path in target.in_place.files
