"""The traces of sealed targets: for each, the one that holds now, or else the last one of its command."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

from hermetic import build, project, selection
from hermetic.engine.caching.requests import decode_matches
from hermetic.engine.coordinator import Coordinator
from hermetic.engine.interfaces import Events
from hermetic.errors import HermeticError
from hermetic.graph import Target
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.query import Traced, Traces
from hermetic.report import Report
from hermetic.store.codec import is_id
from hermetic.store.objects import BLOB
from hermetic.store.traces import COMPARED, GLOB, SOURCE, HostSet, Shallow
from paths import FILE, FOLDER, LINK, join
from sandbox.rules.shown import READ, STAT


def load(options: Options, events: Events) -> Traces:
    graph = project.load(options, probe := Probe())
    named = [name for word in options.targets for name in selection.expand(graph, word, {True, False})]
    traces = Traces(graph.root, {}, graph.select(named))

    async def collect(coordinator: Coordinator, _: Report) -> None:
        reader = _Reader(coordinator)
        traces.steps = {name: reader.traced(target) for name, target in graph.targets.items()}

    wanted = tuple(traces.requested if named else graph.targets)
    report = build.build(graph, replace(options, targets=wanted, plan=True), probe, events, [], collect)
    if report.error:
        raise HermeticError(report.error)
    return traces


class _Reader:
    def __init__(self, coordinator: Coordinator) -> None:
        self._done = coordinator.done
        self._store = coordinator.folders.store
        self._project = coordinator.checker.project
        self._recipes = coordinator.checker.recipes
        self._root = coordinator.graph.root
        self._host_set = cache(self._read_host_set)

    def traced(self, target: Target) -> Traced:
        trace = self._trace_of(target)
        has_trace = trace is not None and self._is_of_command(target, trace)
        step = Traced(set(target.deps), is_run=bool(target.command), has_trace=has_trace)
        step.watched.add(target.file)
        step.files = {join(self._root, path): digest for path, digest in target.lock.items()}
        if trace is None:
            return step
        step.deps.update(edge.key for edge in trace.edges)
        step.files.update(self._granted(trace))
        for _, aspect, path, value in trace.facts:
            inside = self._project.relative(path)
            real = path if inside is None else join(self._root, inside)
            if aspect in (READ, COMPARED) and is_id(value):
                step.files[real] = value
            elif aspect == STAT and value != FOLDER and not target.lock:
                is_there = inside is not None and value.partition(":")[0] in (FILE, LINK)
                (step.seen if is_there else step.watched).add(real)
        name = trace.host
        while name:
            name, files = self._host_set(name)
            step.hosts.append(files)
        return step

    def _trace_of(self, target: Target) -> Shallow | None:
        if (found := self._done.get(target.name)) and found.trace:
            return found.trace
        newest = None
        for name in self._store.record(target.name).shallow:
            if (trace := self._store.trace(Shallow, name)) and self._is_of_command(target, trace):
                return trace
            newest = newest or trace
        return newest

    def _is_of_command(self, target: Target, trace: Shallow) -> bool:
        """A run of another command, such as a test with arguments, may have read only a part."""
        return trace.recipe.get("command") == self._recipes.parts(target)["command"]

    def _granted(self, trace: Shallow) -> Iterator[tuple[str, str]]:
        """What `source` and `glob` have answered counts whether or not it was then read."""
        for kind, _, listing, _ in trace.requests:
            if kind in (SOURCE, GLOB) and is_id(listing):
                for path, description in (
                    decode_matches(self._store.get(BLOB, listing) or b"") or {}
                ).items():
                    what, _, digest = description.partition(":")
                    if what != LINK:
                        yield join(self._root, path), digest

    def _read_host_set(self, name: str) -> tuple[str, dict[str, str]]:
        """Its parent, and its own files."""
        host = self._store.trace(HostSet, name) or HostSet("", ())
        return host.parent, {fact.path: fact.value for fact in host.facts if fact.aspect == READ}
