"""Steps of an imported build, which write at real paths in the project and declare reads afterwards."""

import os
import shutil
from collections.abc import Awaitable, Callable, Collection, Container, Iterable, Iterator, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Protocol

from hermetic import limits
from hermetic.depfile import prerequisites
from hermetic.engine.coordinator import Coordinator
from hermetic.engine.policies import Policy
from hermetic.engine.policies.dyndep import Dyndeps
from hermetic.engine.policies.order import Order
from hermetic.engine.policies.triggers import Triggers
from hermetic.engine.policies.updates import Updates
from hermetic.engine.resolution import Resolution
from hermetic.engine.running.protocol import NeedError
from hermetic.graph import Graph, Target
from hermetic.store.folders import Folders
from hermetic.store.objects import BLOB
from hermetic.store.traces import NEED, Request, Shallow
from paths import FILE, FOLDER, LINK, Disk, Patterns, below, join, scratch
from sandbox import Grants, Outcome, Pool
from sandbox.rules.products import Products, Step
from sandbox.rules.shown import ABSENT, NO_EDGE, READ, STAT, UNDECLARED, Access
from sandbox.rules.view import Project

_CACHES = Patterns(["**/__pycache__", "**/.git"])


class History(Protocol):
    """What is known of the files that earlier builds have left in the project."""

    def is_foreign(self, path: str) -> bool:
        """Whether something is at `path` that hermetic did not write."""

    def is_up_to_date(self, target: Target, policy: "InPlacePolicy") -> bool:
        """Whether the build's own tool would have nothing to do for this step."""

    def holds_foreign(self, folder: str, claims: Container[str]) -> bool:
        """Whether a file below `folder` is neither hermetic's nor a declared output."""

    def leftovers(self, claims: Container[str]) -> Mapping[str, str]:
        """The old outputs that no step declares, each with the step that made it."""


class InPlacePolicy(Policy):
    def __init__(
        self,
        graph: Graph,
        folders: Folders,
        pool: Pool,
        history: History,
        run_outside: Callable[[Target, Coordinator], Awaitable[Resolution]],
        recording: bool,
    ) -> None:
        self._graph = graph
        self._folders = folders
        self._store = folders.store
        self._recording = recording
        self._pool = pool
        self._history = history
        self._run_outside = run_outside
        self.dyndeps = Dyndeps(graph, self._store.probe, self._claimant, self._read_product)
        self.order = Order(graph, lambda target: self.dyndeps.of(target).deps)
        self.updates = Updates(
            graph,
            folders,
            history.is_foreign,
            self._is_from_disk,
            lambda target: history.is_up_to_date(target, self),
        )
        self.done: dict[str, Resolution] = {}
        self._published: dict[str, str] = {}
        self._removed: dict[str, list[str]] = {}
        self._side_files: set[str] = set()  # the absolute paths of undeclared outputs
        self._outside = 0
        self._claims: dict[str, int] = {}
        given = set(graph.scaffold)
        for number, name in enumerate(self.order.names):
            if step := graph.targets[name].in_place:
                self._claims |= dict.fromkeys((*step.outputs, *step.folders), number)
                for path in filter(None, (step.depfile, *step.files)):
                    self._claims.setdefault(path, number)
                given.update((graph.targets[name].cwd, *step.folders))
                self._outside |= bool(step.outside) << number
        # `build test: run` beside a folder of that name does not own the sources in it.
        self._named_folders = {
            path
            for path in self._claims.keys() - given
            if not graph.is_generated(path) and history.holds_foreign(path, self._claims)
        }
        for path in self._named_folders:
            del self._claims[path]
        self._leftovers = history.leftovers(self._claims)
        self.products = Products(self._claims, given, self._leftovers, self._outside)
        self.project = Project(pool.layout, folders.store.probe, self.products)
        # A tool that lives inside the project, such as a virtual environment, is no source.
        self._tools = tuple(filter(None, (below(path, graph.root) for path in pool.layout.host_paths)))
        self._triggers = Triggers(graph, self.order, self.project, self.done, self.maker, self.listed)
        pool.share(self.products)

    def note_leftovers(self) -> None:
        """Outputs have been put in place. Runs that follow must not take them for sources."""
        if new := self._history.leftovers(self._claims).keys() - self.products.leftovers:
            self.products.leftovers |= new
            self._pool.share(self.products)

    def grants(self, target: Target, undeclared_deps: tuple[str, ...] = (), record: bool = False) -> Grants:
        step, paths = self._step(target, undeclared_deps), [""]
        if target.in_place and target.in_place.judged:
            paths = [*target.inputs, *target.implicit_inputs, *self._tools, *step.shown]
            ends = (self._store.probe.realpath(join(self._graph.root, path)) for path in step.shown)
            paths += filter(None, map(self.project.relative, ends))
            paths += self.dyndeps.of(target).sources
            paths += self._named_folders.intersection(target.in_place.outputs)
            if step.upstream & self._outside and self._graph.out_of_source:
                paths.append(self._graph.build_folder)  # nobody saw what that step wrote there
        return Grants(self._graph.generator_files, tuple(paths), record or self._recording, step)

    def _step(self, target: Target, undeclared_deps: Iterable[str] = ()) -> Step:
        numbers, hidden = self.order.numbers, self.updates.hidden.get(target.name, frozenset())
        return Step(
            numbers[target.name],
            self.order.upstream(target.name),
            sum(1 << numbers[other] for other in {*undeclared_deps}),
            self.updates.shown(target),
            hidden.union(self.dyndeps.of(target).outputs),
        )

    def _is_from_disk(self, target: Target, path: str) -> bool:
        return self.products.look(path, self._step(target), self._recording) is None

    def hides(self, kind: str) -> bool:
        return kind != UNDECLARED

    def inherited(self, target: Target) -> Iterable[str]:
        return self.order.deps(target)

    def delivered(self, requested: list[str], resolved: Collection[str]) -> Iterable[str]:
        return resolved

    async def resolve(self, target: Target, coordinator: Coordinator) -> Resolution:
        step = target.in_place
        assert step
        if step.dyndep and (stopped := await self._add_deps(target, coordinator)):
            return stopped
        if self._triggers.is_forced(target):
            target = replace(target, cache=False)
        if step.outside:
            return await self._run_outside(target, coordinator)
        result = await coordinator.obtain(target, lambda each: self._run(each, coordinator))
        if result.trace and step.dyndep:
            self._note_added_deps(result, result.trace)
        return result

    async def _add_deps(self, target: Target, coordinator: Coordinator) -> Resolution | None:
        """Resolve what its dyndep file adds. Returns the step's result if it cannot run."""
        wait = coordinator.depend if coordinator.options.plan else coordinator.provide
        try:
            await wait(target, list(target.deps))
            added = self.dyndeps.of(target)
            if added.problem:
                return Resolution(target, "failed", error=added.problem)
            deps = await wait(target, list(added.deps))
        except NeedError as error:
            return Resolution(target, "failed" if error.failed else "skipped", error=str(error))
        reasons = tuple(f"its dependency {dep.target.name} would run first" for dep in deps if not dep.tree)
        return Resolution(target, "skipped", reasons=reasons) if reasons else None

    def _note_added_deps(self, result: Resolution, trace: Shallow) -> None:
        """As edges of its trace, so that a deep hit covers them too."""
        deps = self.dyndeps.of(result.target).deps
        if tuple(edge.key for edge in trace.edges if edge.kind == NEED) != deps:
            others = (request for request in trace.requests if request.kind != NEED)
            edges = (Request(NEED, dep, self.done[dep].tree or "") for dep in deps)
            result.trace, result.trace_id = replace(trace, requests=(*others, *edges)), None

    async def _run(self, target: Target, coordinator: Coordinator) -> Resolution:
        result = await self.updates.run(target, coordinator.runner.run)
        if result.tree:
            result.cacheable &= not self._lacks_output(result)
        elif result.exit_code and result.trace:
            missed = (fact.path for fact in result.trace.facts if fact.value == ABSENT.fact)
            for path in filter(None, map(self.project.relative, missed)):
                if self._leftovers.get(path, target.name) not in (target.name, ""):
                    why = "an earlier build left it, and no step that this one depends on makes it"
                    result.error = f"{path} is hidden: {why}; {result.error}"
                    break
        return result

    def _lacks_output(self, result: Resolution) -> bool:
        step, root = result.target.in_place, self._graph.root
        assert step and result.tree
        if step.outside:
            return any(self._store.probe.lstat(join(root, path)) is None for path in step.outputs)
        tree = self._store.tree(result.tree) or {}
        return any(path not in tree and path not in self._named_folders for path in step.outputs)

    def settled(self, resolution: Resolution) -> None:
        target = resolution.target
        self.done[target.name] = resolution
        if resolution.tree and not resolution.deep_id:
            self._triggers.note(target, bool(target.in_place) and self._lacks_output(resolution))

    def _claimant(self, path: str) -> str | None:
        number = self.products.claimant(path)
        return None if number is None else self.order.names[number]

    def maker(self, path: str) -> str | None:
        number = self.products.maker(path)
        return None if number is None else self.order.names[number]

    def _read_product(self, path: str) -> bytes | None:
        """The file as its step has made it, or as it is on disk if no sandboxed step makes it."""
        maker = self._claimant(path)
        if maker and maker not in self._published:
            return None
        if maker and not self._outside >> self.order.numbers[maker] & 1:
            return self._read_made(maker, path)
        try:
            return self._store.probe.read(join(self._graph.root, path), limits.IMPORTED_FILE_BYTES)
        except OSError:
            return None

    def _read_made(self, name: str, path: str) -> bytes | None:
        entry = (self._store.tree(self._published[name]) or {}).get(path) if name in self._published else None
        return self._store.get(BLOB, entry.blob) if entry and entry.kind == FILE else None

    def removed(self, trace: Shallow) -> list[str]:
        """What the step deleted. Not a declared output, which its own step would only make again."""
        tree = (trace.writes and self._store.tree(trace.output)) or {}
        return [path for path in trace.writes if path not in tree and self.products.claimant(path) is None]

    def undeclared_writes(self, trace: Shallow) -> Iterable[str]:
        tidied = set(filter(self._graph.is_generated, self.removed(trace) if trace.output else ()))
        return (path for path in trace.writes if path not in tidied)

    def publish(self, trace: Shallow) -> None:
        """Show the step's tree to those that depend on it, and hide from them what it deleted."""
        name, tree, removed = trace.target, trace.output, self.removed(trace)
        if self._published.get(name) == tree and self._removed.get(name, []) == removed:
            return
        self._published[name], self._removed[name] = tree, removed
        step, folder = self._graph.targets[name].in_place, self._folders.path(tree)
        made = {
            path: entry.shown(f"{folder}/{path}")
            for path, entry in (self._store.tree(tree) or {}).items()
            if not (
                self.products.is_scaffold(path) if entry.kind == FOLDER else step and step.is_transient(path)
            )
        }
        self._pool.publish(self.order.numbers[name], dict.fromkeys(removed, ABSENT) | made)
        for path, shown in made.items():
            if shown.kind != FOLDER and self.products.claimant(path) is None:
                self._side_files.add(join(self._graph.root, path))

    def violations(self, target: Target, outcome: Outcome, out: str) -> Iterator[Access]:
        declared = cache(partial(self._declared, target, out))
        for access in outcome.violations:
            relative = self.project.relative(access.path)
            if relative is not None and access.kind == UNDECLARED:
                # A step that failed may not have written its depfile. A link is judged by where it leads.
                if outcome.status or f":{LINK}:" in outcome.seen.facts.get((0, STAT, access.path), ""):
                    continue
                # The sandbox saw the file at the end of each link, but following them all is slow.
                if any(
                    declared(how).matches(relative) for how in (os.path.normpath, self._store.probe.realpath)
                ):
                    continue
            yield access

    def _declared(self, target: Target, out: str, resolve: Callable[[str], str]) -> Patterns:
        """The sources that the step names, on its line or in the depfile that it has left in `out`."""
        assert target.in_place
        root, depfile = self._graph.root, target.in_place.depfile
        named = [join(root, path) for path in target.inputs]
        if depfile and os.path.realpath(file := f"{out}/{depfile}") == file and os.path.isfile(file):
            with open(file, "rb") as listed:
                cwd = join(root, target.cwd)
                named += [
                    path if path[0] == "/" else join(cwd, path) for path in prerequisites(listed.read())
                ]
        return Patterns(paths=filter(None, (below(resolve(path), root) for path in named)))

    def reported(self, trace: Shallow) -> tuple[Access, ...]:
        """The run's violations, now that the other steps' reads and undeclared outputs are known."""
        target, late = self._graph.targets[trace.target], {}
        for _, aspect, real, value in trace.facts if self._side_files else ():
            if real in self._side_files and (aspect == READ or value == ABSENT.fact):
                path = below(real, self._graph.root) or ""
                if path not in trace.writes and path not in target.inputs and self._races(target, path):
                    late[path] = Access(NO_EDGE, path, "")
        for violation in trace.violations:
            if violation.path in late:
                late[violation.path] = violation._replace(kind=NO_EDGE)
        faults = (
            violation
            for violation in trace.violations
            if violation.path not in late
            and not (violation.kind == UNDECLARED and self._triggers.follows(target, violation.path))
        )
        return (*faults, *late.values())

    def findings(self, trace: Shallow) -> Iterator[Access]:
        """An order-only edge puts a generated file there, but a change to it does not run the step again."""
        target = self._graph.targets[trace.target]
        step = target.in_place
        if not (step and step.judged and target.order_only) or target.name in self._triggers.always:
            return
        read = (self.project.relative(fact.path) for fact in trace.facts if fact.aspect == READ)
        made = {path: self._claimant(path) for path in filter(None, read) if path in self._claims}
        for violation in trace.violations:  # the run itself reports what it read from the disk
            made.pop(violation.path, None)
        known = {target.name, *self.order.triggers(target), *trace.undeclared_deps}
        if any(maker not in known for maker in made.values()):
            known.update(self._triggers.listed_makers(target))
        if suspects := {path: maker for path, maker in made.items() if maker not in known}:
            known.update(self._triggers.chain(target))
            given = Patterns(self._graph.generator_files, target.implicit_inputs)
            for path, maker in suspects.items():
                if maker not in known and not given.matches(path):
                    yield Access(UNDECLARED, path, "")

    def _races(self, target: Target, path: str) -> bool:
        """Whether nothing orders the step against any of those that wrote `path`."""
        makers = [self.order.names[number] for number in self.products.makers(path)]
        return bool(makers) and not any(self.order.are_ordered(target.name, maker) for maker in makers)

    def listed(self, target: Target) -> list[str]:
        """What the depfile in the step's tree lists, as it is spelled there."""
        depfile = target.in_place and target.in_place.depfile
        return prerequisites(self._read_made(target.name, depfile) or b"") if depfile else []

    def collect(self, target: Target, out: str) -> None:
        """Take out its response file and the caches of Python and git. Add the outputs that it kept."""
        step = target.in_place
        assert step
        kept = Patterns(paths=(*step.folders, *step.outputs))
        caches = [path for path, _ in Disk().find(out, _CACHES, Patterns())]
        for path in [*step.files, *caches]:
            if not kept.matches(path) and _is_direct(f"{out}/{path}"):
                scratch.remove(f"{out}/{path}")
        self.updates.carried[target.name] = carried = set()
        for path in self.updates.shown(target):
            if not os.path.lexists(copy := f"{out}/{path}") and _is_direct(copy):
                os.makedirs(os.path.dirname(copy), exist_ok=True)
                shutil.copy(join(self._graph.root, path), copy, follow_symlinks=False)
                carried.add(path)

    def is_output(self, target: Target, path: str) -> bool:
        assert target.in_place
        step = target.in_place
        named = (step.depfile, *step.files, *self.dyndeps.of(target).outputs)
        return self._claimant(path) == target.name or path in named


def _is_direct(file: str) -> bool:
    """False if a link that the step made lies on the way."""
    return os.path.realpath(folder := os.path.dirname(file)) == folder
