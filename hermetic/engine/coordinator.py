"""Resolves each target once, in parallel: by a deep trace, by a shallow one, or by running it."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import trio

from hermetic.engine import account, union
from hermetic.engine.caching.deep import DeepTraces
from hermetic.engine.caching.ladder import Ladder
from hermetic.engine.caching.remember import remember
from hermetic.engine.caching.shallow import ShallowTraces
from hermetic.engine.resolution import Resolution
from hermetic.engine.running.protocol import NeedError
from hermetic.engine.running.runner import Runner
from hermetic.engine.session import Session
from hermetic.engine.waits import WaitGraph
from hermetic.graph import Target
from hermetic.report import Status

_AT_A_TIME = 50


@dataclass(frozen=True)
class Warmth:
    """What a long-lived coordinator carries over from its last build."""

    hits: Mapping[str, Resolution] = field(default_factory=dict)  # nothing that they observed has changed
    first: Sequence[str] = ()  # what a change has touched; it starts before the rest is looked at


class Coordinator:
    def __init__(self, session: Session, nursery: trio.Nursery) -> None:
        self.session = session
        self.done: dict[str, Resolution] = {}  # dependencies first
        self.stopping = False
        self.runner = Runner(session, self)
        self.ladder = Ladder(session, self.done)
        self._nursery = nursery
        self._deep = DeepTraces(session, self.done, self.ladder.careful)
        self._shallow = ShallowTraces(session, self.done, self.ladder, self._depend)
        self._waits = WaitGraph()
        self._busy: dict[str, trio.Event] = {}
        self._postponed: set[str] = set()  # they wait for something that was lost
        self._consulted: dict[str, list[str]] = defaultdict(list)  # in a plan, so that `explain` can follow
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
        self.ladder.careful |= again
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
        if self.session.options.plan:
            self._consulted[waiter.name] += names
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
                remember(self.session, self.done, found)
                self._settle(found)

    async def _resolve(self, target: Target) -> None:
        resolution = await self._decide(target)
        if resolution.tree and not resolution.farmed:
            remember(self.session, self.done, resolution)
        self._settle(resolution)
        self._busy.pop(target.name).set()

    async def _decide(self, target: Target) -> Resolution:
        session, options = self.session, self.session.options
        if target.fail or target.skip:
            status: Status = "failed" if target.fail else "skipped"
            return Resolution(target, status, error=target.fail or target.skip)
        try:
            deps = await self._depend(target, list(target.deps))
        except NeedError as error:
            return Resolution(target, "failed", error=str(error))
        if broken := next((dep for dep in deps if dep.tree is None), None):
            if options.plan and broken.reasons:
                return Resolution(target, "skipped", reasons=tuple(self._shallow.forecast(target, deps)))
            return Resolution(target, "skipped", error=self._blame(broken))
        if not target.command:
            return union.combine(session, target, deps)

        found = await self._shallow.answer(target)
        if isinstance(found, Resolution):
            return found
        if options.plan:
            resolution = Resolution(target, "skipped", waited_for=self._consulted[target.name])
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
