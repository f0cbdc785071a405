"""Resolves each target once, in parallel: by a deep trace, by a shallow one, or by running it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, islice

import trio

from hermetic.engine import account, union
from hermetic.engine.check import EVICTED
from hermetic.engine.deep import DeepTraces, borrowed_by, hit
from hermetic.engine.ladder import Ladder
from hermetic.engine.protocol import NeedError
from hermetic.engine.recipe import recipe_id
from hermetic.engine.resolution import Resolution
from hermetic.engine.runner import Runner
from hermetic.engine.session import Session
from hermetic.engine.waits import WaitGraph
from hermetic.graph import Target
from hermetic.store.records import Record
from hermetic.store.traces import DEP, Deep, Shallow

_MOST_REASONS = 20
_AT_A_TIME = 50


@dataclass(frozen=True)
class Warmth:
    """What a long-lived coordinator carries over from its last build."""

    hits: Mapping[str, Resolution] = field(default_factory=dict)  # nothing that they observed has changed
    first: Sequence[
        str
    ] = ()  # the targets that a change has touched; they start before the rest is looked at


class Coordinator:
    def __init__(self, session: Session, nursery: trio.Nursery) -> None:
        self.session = session
        self.done: dict[str, Resolution] = {}  # dependencies first
        self.stopping = False
        self.runner = Runner(session, self)
        self.ladder = Ladder(session, self.done)
        self._nursery = nursery
        self._deep = DeepTraces(session, self.done, self._may_skip_bytes)
        self._waits = WaitGraph()
        self._busy: dict[str, trio.Event] = {}
        self._careful: set[str] = set()  # a hit for these counts only with its bytes in hand
        self._postponed: set[str] = set()  # they wait for something that was lost
        self._earlier: dict[str, Resolution] = {}

    async def build(self, names: list[str], warmth: Warmth | None = None) -> None:
        """Resolve the targets, and put their trees on disk."""
        self.session.progress.planned(len(self.session.graph.closure(names)))
        if warmth:
            self._deep.answers.update(warmth.hits)
            await self._resolve_all(list(warmth.first))
        while True:
            await self._resolve_all(names)
            while self._busy:  # what a recipe asked for and did not wait for
                await next(iter(self._busy.values())).wait()
            if not self.session.options.plan:
                # An imported build's outputs are all wanted in the project, also when a later step failed.
                everything = self.session.steps or self.session.options.verbose
                wanted = self.done.values() if everything else (self.done[name] for name in names)
                await self.ladder.provide([resolution for resolution in wanted if resolution.tree])
            if not self.ladder.lost:
                return
            self._start_over()

    def _start_over(self) -> None:
        """A lost tree may be rebuilt to other bytes, so all that rested on it must be decided again."""
        again = reachable(self.ladder.lost, {name: found.deps for name, found in self.done.items()})
        self._careful |= again
        users: dict[str, list[str]] = defaultdict(list)
        for name, resolution in self.done.items():
            for dep in resolution.deps:
                users[dep].append(name)
        ready = self.session.folders.ready
        evicted = {name for name in again if self.done[name].tree not in ready}
        for name in reachable(evicted | self._postponed | self.ladder.lost, users):
            self._earlier[name] = self.done.pop(name)
        self._deep.answers.clear()
        self._postponed.clear()
        self.ladder.lost.clear()
        self.ladder.closed.clear()

    async def provide(self, waiter: Target, names: list[str]) -> list[Resolution]:
        resolutions = await self._depend(waiter, names)
        for dep in resolutions:
            if dep.tree is None:
                raise NeedError(self._blame(dep), failed=False)
        if not await self.ladder.provide(resolutions):
            self._postponed.add(waiter.name)
            raise NeedError("a dependency's output is no longer in the store", failed=False)
        return resolutions

    def _blame(self, dep: Resolution) -> str:
        return f"its dependency {dep.target.name} {'failed' if dep.status == 'failed' else 'was skipped'}"

    async def _depend(self, waiter: Target, names: list[str]) -> list[Resolution]:
        if pending := [name for name in names if name not in self.done]:
            with self._waits.waiting(waiter.name, pending, declared=set(pending) <= set(waiter.deps)):
                await self._resolve_all(pending)
        resolutions = [self.done[name] for name in names]
        if not self._postponed.isdisjoint(names):
            self._postponed.add(waiter.name)
        return resolutions

    async def _resolve_all(self, names: list[str]) -> None:
        for count, name in enumerate(names, 1):
            if count % _AT_A_TIME == 0:
                await trio.lowlevel.checkpoint()  # the first runs need not wait until all have been looked at
            if name in self.done or name in self._busy:
                continue
            if self._deep.answer(name):
                self._adopt(name)
            else:
                self._busy[name] = trio.Event()
                self._nursery.start_soon(self._resolve, self.session.graph.targets[name])
        for name in names:
            if name in self._busy:
                await self._busy[name].wait()

    def _adopt(self, name: str) -> None:
        """Take a deep hit, and those below it, whose logs and violations are replayed too."""
        pending = [name]
        while pending:
            found = None if pending[-1] in self.done else self._deep.answers[pending[-1]]
            if found and (deps := [dep for dep in found.deps if dep not in self.done]):
                pending += reversed(deps)
                continue
            pending.pop()
            if found:
                self._record(found)
                self._settle(found)

    async def _resolve(self, target: Target) -> None:
        resolution = await self._decide(target)
        if resolution.tree and not resolution.farmed:
            self._record(resolution)
        self._settle(resolution)
        self._busy.pop(target.name).set()

    async def _decide(self, target: Target) -> Resolution:
        session, options = self.session, self.session.options
        if target.fail or target.skip:
            return Resolution(
                target, "failed" if target.fail else "skipped", error=target.fail or target.skip
            )
        try:
            deps = await self._depend(target, list(target.deps))
        except NeedError as error:
            return Resolution(target, "failed", error=str(error))
        if broken := next((dep for dep in deps if dep.tree is None), None):
            if options.plan and broken.reasons:
                return Resolution(target, "skipped", reasons=tuple(await self._plan_reasons(target, deps)))
            return Resolution(target, "skipped", error=self._blame(broken))
        if not target.command:
            return union.combine(session, target, deps)

        found = await self._look_up(target)
        if isinstance(found, Resolution):
            return found
        if options.plan:
            resolution = Resolution(target, "skipped")
        elif options.require_cached:
            resolution = Resolution(target, "failed", error=f"it is not cached: {'; '.join(found)}")
        elif target.name in self._postponed:
            resolution = Resolution(target, "skipped")
        else:
            farmed = session.remote and await session.remote.execute(target, deps, lambda: self.stopping)
            resolution = replace(farmed, farmed=True) if farmed else await self.runner.run(target)
            if resolution.status.endswith("-hit"):
                return resolution
        resolution.reasons = tuple(found)
        return resolution

    async def _plan_reasons(self, target: Target, deps: list[Resolution]) -> list[str]:
        waiting = [f"its dependency {dep.target.name} would run first" for dep in deps if dep.tree is None]
        session, own = self.session, []
        for name in (
            session.store.record(target.name).shallow[:1] if target.command and not session.steps else ()
        ):
            if trace := session.store.trace(Shallow, name):
                own = session.checker.recipe_changes(target, trace)
                own += session.checker.changes(target, trace, session.grants(target))
        return list(dict.fromkeys([*own, *waiting]))[:_MOST_REASONS]

    def _cacheable(self, target: Target) -> bool:
        return target.cache and not self.session.options.no_cache

    def _may_skip_bytes(self, target: Target) -> bool:
        return (
            self._cacheable(target) and target.name not in self._careful and not (target.skip or target.fail)
        )

    async def _look_up(self, target: Target) -> Resolution | list[str]:
        """Phase 2: a hit, or else how things differ from the newest trace."""
        session = self.session
        if not self._cacheable(target):
            return ["--no-cache was given" if target.cache else "it is never cached"]
        record = session.store.record(target.name)
        reasons: list[str] = []
        for name in list(record.shallow):
            found = await self._try(target, name, explain=not reasons)
            if isinstance(found, Resolution):
                return found
            reasons = reasons or found
        if session.remote:
            for name in await session.remote.candidates(target, recipe_id(session.recipes.parts(target))):
                if name not in record.rejected and isinstance(
                    found := await self._try(target, name), Resolution
                ):
                    found.status = "remote-hit"
                    return found
        return reasons or [
            "its last result failed verification" if record.rejected else "it has not been built"
        ]

    async def _try(self, target: Target, name: str, explain: bool = False) -> Resolution | list[str]:
        session = self.session
        trace = session.store.trace(Shallow, name)
        if trace is None:
            return ["its trace is no longer in the store"]
        if reasons := await self._differences(target, trace, _MOST_REASONS if explain else 1):
            return reasons
        found = hit(session, target, name, trace)
        found.status = "shallow-hit"
        if target.name in self._careful and not await self.ladder.climb(found):
            session.store.update(target.name, lambda record: record.drop(name))
            return [EVICTED]
        if session.options.plan and not session.remote and not session.folders.can_materialise(trace.output):
            return [EVICTED]
        return found

    async def _differences(self, target: Target, trace: Shallow, most: int) -> list[str]:
        session, borrowed = self.session, borrowed_by(trace)
        reasons = session.checker.recipe_changes(target, trace)
        if borrowed and not reasons:  # its observations are of their outputs, so they come first
            if not session.options.recording:
                return [f"it has no edge to {name}, whose output this mode hides" for name in borrowed]
            reasons = await self._edge_changes(target, trace)
        if len(reasons) < most and not (reasons and borrowed):
            changes = session.checker.changes(target, trace, session.grants(target, borrowed))
            reasons += islice(changes, most - len(reasons))
        if target.in_place:  # what it read of its dependencies is among its observations
            return list(dict.fromkeys(reasons))
        for edge in trace.edges:
            if edge.kind == DEP and edge.key in target.deps and self.done[edge.key].tree != edge.value:
                reasons.append(f"its dependency {edge.key} changed")
        return list(dict.fromkeys(reasons))[:most] or await self._edge_changes(target, trace)

    async def _edge_changes(self, target: Target, trace: Shallow) -> list[str]:
        """Call by call, as the run asked: after one differs, it might never have asked for the next."""
        for _, call in groupby(
            (edge for edge in trace.edges if edge.kind != DEP), key=lambda edge: edge.call
        ):
            trees = {edge.key: edge.value for edge in call}
            if gone := [name for name in trees if name not in self.session.graph.targets]:
                return [f"its dependency {name} no longer exists" for name in gone]
            try:
                deps = await self._depend(target, list(trees))
            except NeedError as error:
                return [str(error)]
            unbuilt = "would run first" if self.session.options.plan else "was not built"
            reasons = [
                f"its dependency {dep.target.name} {'changed' if dep.tree else unbuilt}"
                for dep in deps
                if dep.tree is None or (dep.tree != trees[dep.target.name] and not target.in_place)
            ]
            if reasons:
                return reasons
        return []

    def _record(self, resolution: Resolution) -> None:
        """Store the traces, and put them first in the target's record."""
        store, target, trace = self.session.store, resolution.target, resolution.trace
        assert trace
        if self.session.options.plan or not store.writable:
            return
        ran = resolution.status == "ran" and bool(target.command)
        cached = target.cache and resolution.cacheable
        if cached and resolution.deep_id is None:
            resolution.trace_id = resolution.trace_id or store.put_trace(trace)
            deps = {edge.key: self.done[edge.key].deep_id or "" for edge in trace.edges}
            if all(deps.values()):
                resolution.deep_id = store.put_trace(Deep(resolution.trace_id, deps))
            if ran:
                self._note_observations(resolution)

        def update(record: Record) -> None:
            if resolution.trace_id:
                record.promote(resolution.trace_id, resolution.deep_id)
            else:
                record.keep(trace.output)
            if ran:
                record.reasons = list(resolution.reasons)

        record = store.record(target.name)
        is_first = record.shallow[:1] == [resolution.trace_id] and resolution.deep_id in (
            None,
            *record.deep[:1],
        )
        if ran or not is_first:
            store.update(target.name, update)
        if resolution.trace_id in store.record(target.name).rejected:
            resolution.trace_id = resolution.deep_id = None

    def _note_observations(self, resolution: Resolution) -> None:
        """The sandbox made them, not the probe. Have the probe look too, so that its notes cover them."""
        session, target, trace = self.session, resolution.target, resolution.trace
        assert trace
        if any(session.checker.changes(target, trace, session.grants(target, borrowed_by(trace)))):
            session.probe.disturb()

    def _settle(self, resolution: Resolution) -> None:
        session, name = self.session, resolution.target.name
        earlier = self._earlier.pop(name, None)
        repeated = (
            earlier is not None and earlier.tree is not None and earlier.trace_id == resolution.trace_id
        )
        if earlier and repeated and earlier.status in ("ran", "remote-hit") and resolution.status != "ran":
            earlier.deep_id = resolution.deep_id
            resolution = earlier
        self.done[name] = resolution
        if session.steps and resolution.tree:
            session.steps.publish(name, resolution.tree)
        if session.remote and resolution.trace_id:
            session.remote.offer(resolution)
        if resolution.status == "failed" and not session.options.keep_going:
            self.stopping = True
        if (
            name not in self._postponed
            and not session.options.plan
            and not (repeated and resolution is earlier)
        ):
            session.progress.finished(account.result(session, resolution, resolution.shown))


def reachable(names: Iterable[str], edges: dict[str, list[str]]) -> set[str]:
    found, pending = set(names), list(names)
    while pending:
        for other in edges.get(pending.pop(), ()):
            if other not in found:
                found.add(other)
                pending.append(other)
    return found
