"""Phase 3: run a recipe in the sandbox, and make a tree and a trace of it. It records nothing."""

import os
import time
from contextlib import AsyncExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

import trio

from hermetic import limits
from hermetic.engine.recipe import value_hash
from hermetic.engine.resolution import Resolution
from hermetic.engine.running import diagnose
from hermetic.engine.running.conclusion import Conclusion
from hermetic.engine.running.protocol import Conversation, NeedError
from hermetic.engine.running.slots import Queue, Slot
from hermetic.engine.session import Session
from hermetic.graph import Target
from hermetic.probe import FileChangedError
from hermetic.store.traces import BORROW, DEP, ENV, Request
from sandbox.disk import below, join
from sandbox.job import Job, SandboxError, UnavailableError
from sandbox.shown import NO_EDGE


class Dependencies(Protocol):
    stopping: bool

    async def provide(self, waiter: Target, names: list[str]) -> list[Resolution]:
        """Resolve them and put their trees on disk. Raises NeedError."""


@dataclass(frozen=True)
class Variation:
    """How a run departs from an ordinary one."""

    quiet: bool = False  # show no `hermetic log`
    record: bool = False  # serve undeclared files, whatever the build's mode
    one_cpu: bool = False
    borrowed: tuple[str, ...] = ()
    streams: str | tuple[int, int, int] | None = None
    repeatable: bool = True  # False where a second go would surprise the user


ORDINARY = Variation()


class Runner:
    def __init__(self, session: Session, dependencies: Dependencies) -> None:
        self._session = session
        self._dependencies = dependencies
        self._queue = Queue(session.graph, session.options.jobs)
        self._pools = {
            name: trio.Semaphore(depth) for name, depth in session.graph.pools.items() if depth > 0
        }

    async def run(self, target: Target, variation: Variation = ORDINARY) -> Resolution:
        may_repeat = variation.repeatable
        while True:
            try:
                resolution, masked = await self._attempt(target, variation)
            except FileChangedError as error:
                problem = f"{self._distrust(error.filename)} changed while {target.name} was running"
                if not may_repeat:
                    return Resolution(target, "failed", error=f"{problem}, so its result was not kept")
                self._session.progress.message(None, f"{problem}; running it again")
                may_repeat = False
                continue
            borrowed = await self._lenders(resolution, variation.borrowed)
            if borrowed == variation.borrowed:
                break
            variation = replace(variation, borrowed=borrowed)
        if resolution.exit_code and masked and not target.network:
            await self._name_hidden_files(resolution)
        if resolution.exit_code and resolution.trace:
            resolution.error = f"{diagnose.hidden_cause(self._session, resolution.trace)}{resolution.error}"
        return resolution

    def _distrust(self, real: str) -> str:
        session = self._session
        session.probe.disturb()
        session.sources.forget()
        if stored := session.folders.locate(real):
            session.folders.distrust(stored[0])
        return below(real, session.graph.root) or real

    async def _lenders(self, resolution: Resolution, borrowed: tuple[str, ...]) -> tuple[str, ...]:
        """A recording run is served what it has no edge to, so that one audit finds all that is missing."""
        steps = self._session.steps
        if not (steps and resolution.trace and self._session.options.recording):
            return borrowed
        wanted = (steps.maker(breach.path) for breach in resolution.trace.breaches if breach.kind == NO_EDGE)
        for maker in sorted({maker for maker in wanted if maker} - {*borrowed}):
            try:
                await self._dependencies.provide(resolution.target, [maker])
                borrowed = (*borrowed, maker)
            except NeedError:
                resolution.cacheable = False
        return borrowed

    async def _name_hidden_files(self, failed: Resolution) -> None:
        """A program that finds files by listing, as Python does modules, never names the one it missed.

        So run it again with everything served, and throw the result away. If that goes better, what it
        read is the cause.
        """
        if failed.trace is None or failed.trace.breaches or self._session.options.recording:
            return
        try:
            trial, _ = await self._attempt(failed.target, Variation(quiet=True, record=True))
        except FileChangedError:
            return
        if trial.trace and trial.status != "skipped":
            log = os.fsdecode(failed.log)
            blamed = (
                breach
                for breach in trial.trace.breaches
                if not trial.exit_code or f"'{os.path.basename(breach.path).partition('.')[0]}'" in log
            )
            failed.trace = replace(failed.trace, breaches=tuple(blamed))

    async def _attempt(self, target: Target, variation: Variation) -> tuple[Resolution, bool]:
        session = self._session
        try:
            deps = await self._dependencies.provide(target, [*target.deps, *variation.borrowed])
        except NeedError as error:
            return Resolution(target, "failed" if error.failed else "skipped", error=str(error)), False
        slot, declared = Slot(self._queue, target), set(target.deps)

        async def need(names: list[str]) -> list[Resolution]:
            if declared.issuperset(names):
                return await self._dependencies.provide(target, names)
            async with slot.given_up():
                return await self._dependencies.provide(target, names)

        talk = Conversation(session, target, need, variation.quiet)
        talk.requests += [
            Request(ENV, name, value_hash(session.probe.getenv(name))) for name in target.pass_env
        ]
        talk.requests += [
            Request(BORROW if dep.target.name in variation.borrowed else DEP, dep.target.name, dep.tree or "")
            for dep in deps
        ]
        resolution = Resolution(target, "failed", started=session.now)
        stopped = Resolution(target, "skipped", error="the build has stopped")

        def is_wanted() -> bool:
            return variation.quiet or not self._dependencies.stopping

        def start() -> bool:
            resolution.started = session.now
            if is_wanted() and not variation.quiet and variation.streams is None:
                session.progress.started(target.name)
            return is_wanted()

        async with AsyncExitStack() as held:
            if pool := self._pools.get((target.in_place and target.in_place.pool) or ""):
                await held.enter_async_context(pool)
            held.callback(slot.release)
            has_slot = await slot.enter()
            if not (start() if has_slot else is_wanted()):
                return stopped, False
            job, began_ns = self._job(target, variation, held=not has_slot), time.time_ns()
            try:
                outcome = await session.pool.run(job, talk.answer, partial(slot.supervise, start))
            except UnavailableError:
                raise
            except SandboxError as error:
                resolution.error = f"{error}; nothing was stored"
                return resolution, False
            if slot.abandoned:
                return stopped, False
            resolution.seconds = session.now - resolution.started
            resolution.error = f"timed out after {target.timeout:g} seconds" if slot.timed_out else None
            conclusion = Conclusion(session, resolution, outcome, talk, job.out, began_ns)
            if outcome.status and not session.options.keep_going and not talk.refusal:
                await conclusion.draw()
                # Before the slot passes on, or one more run would start after the failure.
                self._dependencies.stopping |= not variation.quiet and resolution.status == "failed"
                return resolution, outcome.seen.masked
        await trio.lowlevel.checkpoint()  # let the next run start first
        await conclusion.draw()
        return resolution, outcome.seen.masked

    def _job(self, target: Target, variation: Variation, held: bool) -> Job:
        session, step = self._session, target.in_place
        files = step.files if step else {}
        return Job(
            target.command,
            session.recipes.cwd(target),
            session.recipes.environment(target),
            session.grants(target, variation.borrowed, variation.record),
            session.recipes.scope(target),
            session.store.new_folder(),
            limits.LOG_BYTES,
            limits.REQUEST_BYTES,
            target.network,
            {join(session.layout.mount, path): content for path, content in files.items()},
            held,
            variation.one_cpu,
            bool(step and step.folders),
            variation.streams,
        )
