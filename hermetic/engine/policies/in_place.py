"""Steps of an imported build, which write at real paths in the project and declare reads afterwards."""

import os
from collections.abc import Callable, Collection, Container, Iterable, Iterator

from hermetic.depfile import prerequisites
from hermetic.engine.policies import Policy
from hermetic.graph import Graph, Target
from hermetic.store.folders import Folders
from hermetic.store.traces import Shallow
from sandbox import (
    ABSENT,
    FOLDER,
    LINK,
    NO_EDGE,
    READ,
    STAT,
    UNDECLARED,
    Access,
    Grants,
    Outcome,
    Patterns,
    Pool,
    Products,
    Project,
    Shown,
    Step,
    below,
    join,
    scratch,
)


class InPlacePolicy(Policy):
    def __init__(
        self,
        graph: Graph,
        folders: Folders,
        pool: Pool,
        leftovers: Callable[[Container[str]], set[str]],
        recording: bool,
    ) -> None:
        """`leftovers` names the undeclared outputs of earlier builds, given the declared ones."""
        self._graph = graph
        self._folders = folders
        self._store = folders.store
        self._recording = recording
        self._pool = pool
        self.order = graph.closure(graph.targets)
        self._numbers = {name: number for number, name in enumerate(self.order)}
        self._upstream: dict[str, int] = {}
        self._published: dict[str, str] = {}
        self._side_files: set[str] = set()  # the absolute paths of undeclared outputs
        self.claims: dict[str, int] = {}
        given = set(graph.scaffold)
        for number, name in enumerate(self.order):
            if step := graph.targets[name].in_place:
                transient = [path for path in (step.depfile, *step.files) if path is not None]
                self.claims |= dict.fromkeys((*step.outputs, *step.folders), number)
                for path in transient:
                    self.claims.setdefault(path, number)
                given.update((graph.targets[name].cwd, *step.folders))
        self.products = Products(self.claims, given, leftovers(self.claims))
        self.project = Project(pool.layout, folders.store.probe, self.products)
        # A tool that lives inside the project, such as a virtual environment, is no source.
        self._tools = tuple(filter(None, (below(path, graph.root) for path in pool.layout.host_paths)))
        pool.share(self.products)

    def grants(self, target: Target, undeclared_deps: tuple[str, ...] = (), record: bool = False) -> Grants:
        judged = target.in_place and target.in_place.judged
        paths = (*target.inputs, *target.implicit_inputs, *self._tools) if judged else ("",)
        step = self.step(target.name, undeclared_deps)
        return Grants(self._graph.generator_files, paths, record or self._recording, step)

    def hides(self, kind: str) -> bool:
        return kind != UNDECLARED

    def inherited(self, target: Target) -> Iterable[str]:
        return target.deps

    def delivered(self, requested: list[str], resolved: Collection[str]) -> Iterable[str]:
        return resolved

    def violations(self, target: Target, outcome: Outcome, out: str) -> Iterator[Access]:
        declared = None
        for access in outcome.violations:
            relative = self.project.relative(access.path)
            if relative is not None and access.kind == UNDECLARED:
                # A step that failed may not have written its depfile. A link is judged by where it leads.
                if outcome.status or f":{LINK}:" in outcome.seen.facts.get((0, STAT, access.path), ""):
                    continue
                declared = declared or self._declared(target, out)
                if declared.matches(relative):
                    continue
            yield access

    def step(self, name: str, undeclared_deps: Iterable[str]) -> Step:
        pending = [name]
        while pending:
            deps = self._graph.targets[pending[-1]].deps
            if unknown := [dep for dep in deps if dep not in self._upstream]:
                pending += unknown
                continue
            upstream = 0
            for dep in deps:
                upstream |= self._upstream[dep] | 1 << self._numbers[dep]
            self._upstream[pending.pop()] = upstream
        return Step(
            self._numbers[name],
            self._upstream[name],
            sum(1 << self._numbers[other] for other in {*undeclared_deps}),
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

    def reported(self, trace: Shallow) -> tuple[Access, ...]:
        """The run's violations, now that it is known which undeclared outputs the other steps have."""
        late = {}
        for _, aspect, real, value in trace.facts if self._side_files else ():
            if real in self._side_files and (aspect == READ or value == ABSENT.fact):
                path = below(real, self._graph.root) or ""
                if path not in trace.writes and self._races(trace.target, self.products.makers(path)):
                    late[path] = Access(NO_EDGE, path, "")
        for violation in trace.violations:
            if violation.path in late:
                late[violation.path] = violation._replace(kind=NO_EDGE)
        return (*(violation for violation in trace.violations if violation.path not in late), *late.values())

    def _races(self, name: str, makers: list[int]) -> bool:
        """Whether nothing orders the step against any of `makers`."""
        step = self.step(name, ())
        return bool(makers) and not any(
            maker == step.number
            or step.upstream >> maker & 1
            or self.step(self.order[maker], ()).upstream >> step.number & 1
            for maker in makers
        )

    def _declared(self, target: Target, out: str) -> Patterns:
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

    def collect(self, target: Target, out: str) -> None:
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

    def is_output(self, target: Target, path: str) -> bool:
        assert target.in_place
        claimed = self.products.claimant(path) == self._numbers[target.name]
        return claimed or path == target.in_place.depfile or path in target.in_place.files
