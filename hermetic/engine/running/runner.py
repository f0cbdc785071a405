"""Phase 3: run a recipe in the sandbox. The caller decides whether its trace is kept for later builds."""

import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Protocol

import trio

from hermetic import limits
from hermetic.engine import logs
from hermetic.engine.caching.check import Checker
from hermetic.engine.interfaces import Events
from hermetic.engine.recipe import value_hash
from hermetic.engine.resolution import Resolution
from hermetic.engine.running import diagnose
from hermetic.engine.running.following import Follower
from hermetic.engine.running.protocol import Calls, NeedError, folder_name
from hermetic.engine.running.recorder import FinishedRun, Recorder
from hermetic.engine.running.slots import Queue, Slot
from hermetic.engine.running.toolcache import CachedRun
from hermetic.engine.running.trials import Trials
from hermetic.engine.running.variation import ORDINARY, Variation
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.probe import FileChangedError
from hermetic.store import toolcaches
from hermetic.store.folders import Folders
from hermetic.store.traces import DEP, ENV, UNDECLARED_DEP, Request
from paths import below, join
from sandbox import Controls, Job, Outcome, Pool, SandboxError, UnavailableError
from sandbox.rules import layout
from sandbox.rules.observations import Doubts
from sandbox.rules.shown import NO_EDGE


class Dependencies(Protocol):
    stopping: bool

    async def provide(self, waiter: Target, names: list[str]) -> list[Resolution]:
        """Resolve them and put their trees on disk. Raises NeedError."""


class Runner:
    def __init__(
        self,
        graph: Graph,
        options: Options,
        folders: Folders,
        checker: Checker,
        pool: Pool,
        recorder: Recorder,
        events: Events,
        dependencies: Dependencies,
    ) -> None:
        self._graph = graph
        self._options = options
        self._folders = folders
        self._checker = checker
        self._policy = checker.policy
        self._recipes = checker.recipes
        self._sources = checker.sources
        self._pool = pool
        self._recorder = recorder
        self._events = events
        self._dependencies = dependencies
        self.trials = Trials(checker, events)
        self._running = 0
        self._queue = Queue(self._graph, self._options.jobs, self._options.max_load)
        self._pools = {name: trio.Semaphore(depth) for name, depth in self._graph.pools.items() if depth > 0}

    async def run(self, target: Target, variation: Variation = ORDINARY) -> Resolution:
        resolution = await self.trials.settle(partial(self._run_steadily, target), variation)
        if resolution.exit_code and resolution.trace:
            resolution.error = f"{diagnose.hidden_cause(self._policy, resolution.trace)}{resolution.error}"
        return resolution

    async def _run_steadily(self, target: Target, variation: Variation) -> tuple[Resolution, Doubts]:
        """Again if an input changed meanwhile, or if it lacked the output of a step that has since run."""
        may_repeat = variation.repeatable
        while True:
            try:
                resolution, doubts = await self._attempt_with_caches(target, variation)
            except FileChangedError as error:
                problem = f"{self._distrust(error.filename)} changed while {target.name} was running"
                if not may_repeat:
                    problem += ", so its result was not kept"
                    return Resolution(target, "failed", error=problem), Doubts()
                self._events.message(None, f"{problem}; running it again")
                may_repeat = False
                continue
            undeclared_deps = await self._undeclared_deps(resolution, variation.undeclared_deps)
            if undeclared_deps == variation.undeclared_deps:
                break
            variation = replace(variation, undeclared_deps=undeclared_deps)
        return resolution, doubts

    @asynccontextmanager
    async def turn(self, target: Target) -> AsyncIterator[None]:
        """A place in its pool and one of the -j slots, for a command that runs without the sandbox."""
        async with self._pool_of(target), self._queue.slots:
            yield

    def _pool_of(self, target: Target) -> AbstractAsyncContextManager[None]:
        return self._pools.get((target.in_place and target.in_place.pool) or "") or nullcontext()

    def _distrust(self, real: str) -> str:
        self._folders.store.probe.disturb()
        self._sources.forget()
        if stored := self._folders.locate(real):
            self._folders.distrust(stored[0])
        return below(real, self._graph.root) or real

    async def _undeclared_deps(
        self, resolution: Resolution, undeclared_deps: tuple[str, ...]
    ) -> tuple[str, ...]:
        """Build the steps whose outputs a recording run wanted, so one audit finds every missing edge."""
        if not (resolution.trace and self._options.recording):
            return undeclared_deps
        wanted = (
            self._policy.maker(violation.path)
            for violation in resolution.trace.violations
            if violation.kind == NO_EDGE
        )
        for maker in sorted({maker for maker in wanted if maker} - {*undeclared_deps}):
            try:
                await self._dependencies.provide(resolution.target, [maker])
                undeclared_deps = (*undeclared_deps, maker)
            except NeedError:
                resolution.cacheable = False
        return undeclared_deps

    async def _attempt_with_caches(self, target: Target, variation: Variation) -> tuple[Resolution, Doubts]:
        if not (target.tool_caches and variation.tool_caches) or variation.streams:
            return await self._attempt(target, variation)
        with toolcaches.acquire(self._folders.store, self._graph.root, target.name) as cache:
            if cache and self._options.no_cache:
                cache.empty()
            while True:
                cached = CachedRun(cache, self._checker, target) if cache else None
                resolution, doubts = await self._attempt(target, variation, cached)
                if cached is None or await cached.finish(resolution, doubts.readers):
                    return resolution, doubts
                self._events.message(
                    target.name, "its tools missed a change; running it again with empty caches"
                )

    async def _attempt(
        self, target: Target, variation: Variation, cached: CachedRun | None = None
    ) -> tuple[Resolution, Doubts]:
        try:
            deps = await self._dependencies.provide(target, [*target.deps, *variation.undeclared_deps])
        except NeedError as error:
            return Resolution(target, "failed" if error.failed else "skipped", error=str(error)), Doubts()
        slot, declared = Slot(self._queue, target), set(target.deps)

        async def need(names: list[str]) -> list[Resolution]:
            if declared.issuperset(names):
                return await self._dependencies.provide(target, names)
            async with slot.given_up():
                return await self._dependencies.provide(target, names)

        calls = Calls(self._graph, self._folders, self._sources, self._events, target, need, variation.quiet)
        calls.requests += [
            Request(ENV, name, value_hash(self._folders.store.probe.getenv(name))) for name in target.pass_env
        ]
        calls.requests += [
            Request(
                UNDECLARED_DEP if dep.target.name in variation.undeclared_deps else DEP,
                dep.target.name,
                dep.tree or "",
            )
            for dep in deps
        ]
        resolution = Resolution(target, "failed", started=time.monotonic())
        stopped = Resolution(target, "skipped", error="the build has stopped")

        def is_wanted() -> bool:
            return variation.quiet or not self._dependencies.stopping

        def start() -> bool:
            resolution.started = time.monotonic()
            if is_wanted() and not variation.quiet and variation.streams is None:
                self._events.started(target.name)
            return is_wanted()

        async with AsyncExitStack() as held:
            await held.enter_async_context(self._pool_of(target))
            held.callback(slot.release)
            has_slot = await slot.enter()
            if not (start() if has_slot else is_wanted()):
                return stopped, Doubts()
            job, began_ns = self._job(target, variation, deps, held=not has_slot), time.time_ns()
            job = cached.prepare(job, calls.requests) if cached else job
            try:
                outcome = await self._execute(
                    target, job, calls, partial(slot.supervise, start), resolution, variation.quiet
                )
            except UnavailableError:
                raise
            except SandboxError as error:
                resolution.error = f"{error}; nothing was stored"
                return resolution, Doubts()
            if slot.abandoned:
                return stopped, Doubts()
            resolution.seconds = time.monotonic() - resolution.started
            resolution.error = f"timed out after {target.timeout:g} seconds" if slot.timed_out else None
            finished = FinishedRun(resolution, outcome, calls, job.out, began_ns)
            keep_going = self._options.keep_going
            if outcome.status and (self._options.max_failures or not keep_going) and not calls.refusal:
                await self._recorder.record(finished)
                # Before the slot passes on, or one more run would start after the failure.
                doubts = outcome.seen.doubts
                final = not (variation.quiet or variation.tentative or doubts.may_change_result)
                self._dependencies.stopping |= final and not keep_going and resolution.status == "failed"
                return resolution, outcome.seen.doubts
        await trio.lowlevel.checkpoint()  # let the next run start first
        await self._recorder.record(finished)
        return resolution, outcome.seen.doubts

    async def _execute(
        self,
        target: Target,
        job: Job,
        calls: Calls,
        supervise: Callable[[Controls], Awaitable[None]],
        resolution: Resolution,
        quiet: bool,
    ) -> Outcome:
        def show(lines: str) -> None:
            self._events.output(target.name, logs.for_user(lines, self._graph, target, self._options.cwd))

        async def beside(controls: Controls) -> None:
            if quiet or job.streams:
                await supervise(controls)
            elif not target.timeout:  # then `supervise` ends once the run starts, which spares a task
                await supervise(controls)
                await follower.follow(controls)
            else:
                async with trio.open_nursery() as nursery:
                    nursery.start_soon(follower.follow, controls)
                    await supervise(controls)

        follower = Follower(show, lambda: self._running == 1)
        self._running += 1
        try:
            return await self._pool.run(job, calls.answer, beside)
        finally:
            self._running -= 1
            resolution.shown = follower.shown

    def _job(self, target: Target, variation: Variation, deps: list[Resolution], held: bool) -> Job:
        step = target.in_place
        files = step.files if step else {}
        grants = self._policy.grants(target, variation.undeclared_deps)
        grants = grants if variation is ORDINARY else variation.applied_to(grants)
        return Job(
            target.command,
            self._recipes.cwd(target),
            self._recipes.environment(target) | dict(variation.env),
            grants,
            self._recipes.scope(target),
            self._folders.store.new_folder(),
            limits.LOG_BYTES,
            limits.REQUEST_BYTES,
            target.network,
            {join(self._pool.layout.mount, path): content for path, content in files.items()},
            held,
            variation.one_cpu,
            bool(step and step.folders),
            variation.streams,
            links={f"{layout.HOME}/{name}": path for name, path in target.home_links.items()},
            keep=target.outputs,
            deps=tuple(
                (folder_name(dep.target.name), self._folders.path(dep.tree or "")) for dep in deps if not step
            ),
        )
