"""Resolves each target once, in parallel: by a deep trace, by a shallow one, or by running it."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

import trio

from hermetic.engine import union
from hermetic.engine.account import Account
from hermetic.engine.caching.check import Checker
from hermetic.engine.caching.deep import DeepTraces
from hermetic.engine.caching.materialise import Materialiser
from hermetic.engine.caching.remember import remember
from hermetic.engine.caching.shallow import ShallowTraces
from hermetic.engine.interfaces import Events, RemoteServices
from hermetic.engine.resolution import NeedError, Resolution, Trust
from hermetic.engine.running.runner import Dependencies, Runner
from hermetic.engine.waits import WaitGraph
from hermetic.graph import Graph, Target, reachable
from hermetic.options import Options
from hermetic.store.folders import Folders

_AT_A_TIME = 50


@dataclass
class Reusable:
    """What earlier builds of the same request have found, and is still true."""

    hits: dict[str, Resolution] = field(default_factory=dict)  # each after its dependencies
    ready: set[str] = field(default_factory=set)  # the trees that are whole on disk
    host_sets: dict[str, tuple[str, ...]] = field(default_factory=dict)  # as the checker has judged them
    planned: int = 0  # how many targets the request declares a path to


class Coordinator:
    def __init__(
        self,
        graph: Graph,
        options: Options,
        folders: Folders,
        checker: Checker,
        new_runner: Callable[[Dependencies], Runner],
        remote: RemoteServices | None,
        events: Events,
        nursery: trio.Nursery,
    ) -> None:
        self.graph = graph
        self.options = options
        self.folders = folders
        self.checker = checker
        self.remote = remote
        self.events = events
        self.done: dict[str, Resolution] = {}  # dependencies first
        self.stopping = False
        self.runner = new_runner(self)
        self.account = Account(graph, folders, checker.in_place, options.cwd)
        self._nursery = nursery
        self._trees = Materialiser(folders, remote, self.done)
        self._deep = DeepTraces(graph, options, checker, self.done, self._trees.must_fetch)
        self._shallow = ShallowTraces(
            graph, options, checker, folders, remote, self.done, self._trees, self.depend
        )
        self._waits = WaitGraph()
        self._busy: dict[str, trio.Event] = {}
        self._postponed: set[str] = set()  # they need a tree that was lost, and go again once it is rebuilt
        self._consulted: dict[str, list[str]] = defaultdict(list)  # in a plan, so that `explain` can follow
        self._earlier: dict[str, Resolution] = {}  # the results that `_start_over` has set aside

    async def build(self, names: list[str], reusable: Reusable | None = None) -> None:
        """Resolve the targets, and put their trees on disk."""
        if reusable and reusable.hits:
            self._reuse(reusable)
        else:
            self.events.planned(len(self.graph.closure(names)))
        while True:
            await self._resolve_all([name for name in names if name not in self.done])
            while self._busy:  # what a recipe asked for and did not wait for
                await next(iter(self._busy.values())).wait()
            if not self.options.plan:
                wanted = (self.done[name] for name in self._delivered(names))
                await self._trees.provide([each for each in wanted if not each.result and each.tree])
            if not self._trees.lost:
                return
            self._start_over()

    def _delivered(self, requested: list[str]) -> Iterable[str]:
        """The targets whose outputs the user is given. One that wrote in place counts whoever wanted it."""
        if self.options.verbose:
            return self.done
        return [*requested, *(name for name in self.checker.in_place.numbers if name in self.done)]

    def _reuse(self, reusable: Reusable) -> None:
        self.done.update(reusable.hits)
        self.checker.input_targets.trees.update((name, hit.tree or "") for name, hit in reusable.hits.items())
        to_show = [hit for hit in reusable.hits.values() if not hit.result]
        self.events.planned(max(reusable.planned - len(reusable.hits), 0) + len(to_show))
        for hit in to_show:
            self._settle(hit)

    def _start_over(self) -> None:
        """A lost tree may be rebuilt to other bytes, so all that rested on it must be decided again."""
        again = reachable(self._trees.lost, {name: found.deps for name, found in self.done.items()})
        self._trees.must_fetch |= again
        users: dict[str, list[str]] = defaultdict(list)
        for name, resolution in self.done.items():
            for dep in resolution.deps:
                users[dep].append(name)
        ready = self.folders.ready
        evicted = {name for name in again if self.done[name].tree not in ready}
        for name in reachable(evicted | self._postponed | self._trees.lost, users):
            self._earlier[name] = self.done.pop(name)
        self._deep.answers.clear()
        self._postponed.clear()
        self._trees.lost.clear()

    async def provide(self, waiter: Target, names: list[str]) -> list[Resolution]:
        resolutions = await self.depend(waiter, names)
        for dep in resolutions:
            if dep.tree is None:
                raise NeedError(self._blame(dep), failed=False)
        if not await self._trees.provide(resolutions):
            self._postponed.add(waiter.name)
            raise NeedError("a dependency's output is no longer in the store", failed=False)
        return resolutions

    def _blame(self, dep: Resolution) -> str:
        return f"its dependency {dep.target.name} {'failed' if dep.status == 'failed' else 'was skipped'}"

    async def depend(self, waiter: Target, names: list[str]) -> list[Resolution]:
        if pending := [name for name in names if name not in self.done]:
            with self._waits.waiting(waiter.name, pending, declared=set(pending) <= set(waiter.deps)):
                await self._resolve_all(pending)
        resolutions = [self.done[name] for name in names]
        if self.options.plan:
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
                self._nursery.start_soon(self._resolve, self.graph.targets[name])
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
                self._remember(found)
                self._settle(found)

    async def _resolve(self, target: Target) -> None:
        resolution = await self._decide(target)
        if resolution.tree and resolution.trust is not Trust.UNOBSERVED:
            self._remember(resolution)
        elif (left := resolution.left) and self.folders.store.tree(left):
            self.folders.store.update(target.name, lambda record: record.keep(left))
        self._settle(resolution)
        self._busy.pop(target.name).set()

    def _remember(self, resolution: Resolution) -> None:
        if not self.options.plan:
            remember(self.checker, self.done, resolution)

    async def _decide(self, target: Target) -> Resolution:
        options = self.options
        if target.obstacle:
            return Resolution(target, target.obstacle.result.value, error=target.obstacle.reason)
        try:
            deps = await self.depend(target, list(target.deps))
        except NeedError as error:
            return Resolution(target, "failed", error=str(error))
        if broken := next((dep for dep in deps if dep.tree is None), None):
            if options.plan and broken.reasons:
                return Resolution(target, "skipped", reasons=tuple(self._shallow.forecast(target, deps)))
            return Resolution(target, "skipped", error=self._blame(broken))
        if not target.command:
            return union.combine(self.folders.store, self.checker.recipes, options.plan, target, deps)
        if clash := self.checker.input_targets.clash(target):
            return Resolution(target, "failed", error=clash)
        return await self._obtain(target)

    async def _obtain(self, target: Target) -> Resolution:
        """A cache hit, or else the result of a run. The target's declared dependencies are resolved."""
        options = self.options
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
            deps = [self.done[dep] for dep in target.deps]
            if self.remote and (on_farm := await self.remote.execute(target, deps, lambda: self.stopping)):
                resolution = replace(on_farm, trust=Trust.UNOBSERVED)
            else:
                resolution = await self.runner.build(target)
            if resolution.status.endswith("-hit"):
                return resolution
        resolution.reasons = tuple(found)
        return resolution

    def _settle(self, resolution: Resolution) -> None:
        name = resolution.target.name
        earlier = self._earlier.pop(name, None)
        repeated = (
            earlier is not None and earlier.tree is not None and earlier.trace_id == resolution.trace_id
        )
        if earlier and repeated and earlier.status in ("ran", "remote-hit") and resolution.status != "ran":
            earlier.deep_id = resolution.deep_id
            resolution = earlier
        self.done[name] = resolution
        if resolution.trace and resolution.tree:
            self.checker.publish(resolution.trace)
        if self.remote and resolution.trace_id:
            self.remote.offer(resolution)
        if resolution.status == "failed":
            self.stopping |= not self.options.keep_going
        if name not in self._postponed and not self.options.plan and not (repeated and resolution is earlier):
            self.events.finished(self.account.result(resolution, resolution.shown))
        if resolution.target.lock and resolution.tree:
            resolution.log = b""  # as in its trace, so that a remembered report does not repeat it either
