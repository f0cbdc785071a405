"""Phase 3: run a recipe in the sandbox. The caller decides whether its trace is kept for later builds."""

import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Protocol

import trio

from hermetic import limits
from hermetic.engine import logs
from hermetic.engine.caching.check import Checker
from hermetic.engine.interfaces import Events
from hermetic.engine.leftovers import LeftoverRules, PrepareJob
from hermetic.engine.recipe import value_hash
from hermetic.engine.resolution import NeedError, Resolution, Trust
from hermetic.engine.running import diagnose
from hermetic.engine.running.following import Follower
from hermetic.engine.running.protocol import Calls, folder_name
from hermetic.engine.running.recorder import FinishedRun, Recorder
from hermetic.engine.running.slots import Ending, Queue, Slot
from hermetic.engine.settings import ORDINARY, RunSettings
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.probe import FileChangedError
from hermetic.store.folders import Folders
from hermetic.store.traces import DEP, ENV, UNDECLARED_DEP, Request
from paths import below, join
from sandbox import Controls, Job, Outcome, Pool, SandboxError, UnavailableError
from sandbox.rules import layout
from sandbox.rules.observations import CheckoutUse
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
        self._recipes = checker.recipes
        self._sources = checker.sources
        self._pool = pool
        self._recorder = recorder
        self._events = events
        self._dependencies = dependencies
        self.leftovers = LeftoverRules(graph, options, folders, checker, events)
        self._running = 0
        self._queue = Queue(self._graph, self._options.jobs)

    async def build(self, target: Target) -> Resolution:
        """Run the target for a result that the build will keep."""
        return await self.leftovers.settle_updates(target, self.run)

    async def run(self, target: Target, settings: RunSettings = ORDINARY) -> Resolution:
        """Run the target, as often as it takes to get a result that no leftover has affected."""
        resolution = await self.leftovers.settle(partial(self._run_steadily, target), settings)
        if resolution.exit_code and resolution.trace:
            cause = diagnose.hidden_cause(resolution.trace, self._options.recording)
            resolution.error = f"{cause}{resolution.error}"
        return resolution

    async def _run_steadily(self, target: Target, settings: RunSettings) -> tuple[Resolution, CheckoutUse]:
        """Run it, and again if an input changed meanwhile or it lacked an output that is now built."""
        may_repeat = settings.repeatable
        while True:
            try:
                attempt = partial(self._attempt, target, settings)
                resolution, checkout_use = await self.leftovers.with_tool_caches(target, settings, attempt)
            except FileChangedError as error:
                problem = f"{self._distrust(error.filename)} changed while {target.name} was running"
                if not may_repeat:
                    problem += ", so its result was not kept"
                    return Resolution(target, "failed", error=problem), CheckoutUse()
                self._events.message(None, f"{problem}; running it again")
                may_repeat = False
                continue
            undeclared_deps = await self._undeclared_deps(resolution, settings.undeclared_deps)
            if undeclared_deps == settings.undeclared_deps:
                break
            settings = replace(settings, undeclared_deps=undeclared_deps)
        return resolution, checkout_use

    def _distrust(self, real: str) -> str:
        self._folders.store.probe.disturb()
        self._sources.forget()
        if stored := self._folders.locate(real):
            self._folders.distrust(stored[0])
        return below(real, self._graph.root) or real

    async def _undeclared_deps(
        self, resolution: Resolution, undeclared_deps: tuple[str, ...]
    ) -> tuple[str, ...]:
        """Build the targets whose outputs a recording run wanted, so one audit finds every missing edge."""
        if not (resolution.trace and self._options.recording):
            return undeclared_deps
        wanted = (
            self._checker.in_place.maker(violation.path)
            for violation in resolution.trace.violations
            if violation.kind == NO_EDGE
        )
        for maker in sorted({maker for maker in wanted if maker} - {*undeclared_deps}):
            try:
                await self._dependencies.provide(resolution.target, [maker])
                undeclared_deps = (*undeclared_deps, maker)
            except NeedError:
                resolution.trust = Trust.UNSURE
        return undeclared_deps

    async def _attempt(
        self, target: Target, settings: RunSettings, prepare: PrepareJob
    ) -> tuple[Resolution, CheckoutUse]:
        try:
            deps = await self._dependencies.provide(target, [*target.deps, *settings.undeclared_deps])
        except NeedError as error:
            return Resolution(
                target, "failed" if error.failed else "skipped", error=str(error)
            ), CheckoutUse()
        slot, declared = Slot(self._queue, target), set(target.deps)

        async def need(names: list[str]) -> list[Resolution]:
            if declared.issuperset(names):
                return await self._dependencies.provide(target, names)
            async with slot.given_up():
                return await self._dependencies.provide(target, names)

        calls = Calls(self._graph, self._folders, self._sources, self._events, target, need, settings.quiet)
        if not target.is_pinned:
            getenv = self._folders.store.probe.getenv
            calls.requests += [Request(ENV, name, value_hash(getenv(name))) for name in target.pass_env]
        calls.requests += [
            Request(
                UNDECLARED_DEP if dep.target.name in settings.undeclared_deps else DEP,
                dep.target.name,
                dep.tree or "",
            )
            for dep in deps
        ]
        resolution = Resolution(target, "failed", started=time.monotonic())
        stopped = Resolution(target, "skipped", error="the build has stopped")

        def is_wanted() -> bool:
            return settings.quiet or not self._dependencies.stopping

        def start() -> bool:
            resolution.started = time.monotonic()
            if is_wanted() and not settings.quiet and settings.streams is None:
                self._events.started(target.name)
            return is_wanted()

        with ExitStack() as held:
            held.callback(slot.release)
            has_slot = await slot.enter()
            if not (start() if has_slot else is_wanted()):
                return stopped, CheckoutUse()
            job, began_ns = self._job(target, settings, deps, held=not has_slot), time.time_ns()
            job = prepare(job, calls.requests)
            try:
                outcome = await self._execute(
                    target, job, calls, partial(slot.supervise, start), resolution, settings.quiet
                )
            except UnavailableError:
                raise
            except SandboxError as error:
                resolution.error = f"{error}; nothing was stored"
                return resolution, CheckoutUse()
            if slot.ending is Ending.ABANDONED:
                return stopped, CheckoutUse()
            resolution.seconds = time.monotonic() - resolution.started
            if slot.ending is Ending.TIMED_OUT:
                resolution.error = f"timed out after {target.timeout:g} seconds"
            finished = FinishedRun(resolution, outcome, calls, job.out, began_ns, not settings.quiet)
            if outcome.status and not self._options.keep_going and not calls.refusal:
                await self._recorder.record(finished)
                # Before the slot passes on, or one more run would start after the failure.
                final = not (settings.quiet or outcome.seen.checkout_use.may_change_result)
                self._dependencies.stopping |= final and resolution.status == "failed"
                return resolution, outcome.seen.checkout_use
        await trio.lowlevel.checkpoint()  # let the next run start first
        await self._recorder.record(finished)
        return resolution, outcome.seen.checkout_use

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

    def _job(self, target: Target, settings: RunSettings, deps: list[Resolution], held: bool) -> Job:
        in_place = target.in_place
        files = in_place.files if in_place else {}
        grants = self._checker.grants(target, settings.undeclared_deps)
        grants = grants if settings is ORDINARY else settings.applied_to(grants)
        attached = () if in_place else target.whole_deps
        return Job(
            target.command,
            self._recipes.cwd(target),
            self._recipes.environment(target) | dict(settings.env),
            grants,
            self._recipes.scope(target),
            self._folders.store.new_folder(),
            limits.LOG_BYTES,
            limits.REQUEST_BYTES,
            target.network,
            {join(self._pool.layout.mount, path): content for path, content in files.items()},
            held,
            settings.one_cpu,
            bool(in_place),
            settings.streams,
            links={f"{layout.HOME}/{name}": path for name, path in target.home_links.items()},
            keep=target.outputs,
            disguise=settings.disguise,
            deps=tuple(
                (folder_name(dep.target.name), self._folders.path(dep.tree or ""))
                for dep in deps
                if dep.target.name in attached
            ),
        )
