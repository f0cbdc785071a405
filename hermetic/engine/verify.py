"""Run each cached recipe again on its recorded dependencies, and hold the result against its trace."""

import os
import time
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import trio

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.resolution import Resolution, Trust
from hermetic.engine.settings import RunSettings
from hermetic.errors import Exit
from hermetic.probe import digest_of
from hermetic.report import Mismatch, Report, clean_log, some
from hermetic.reproduce import causes, clock
from hermetic.reproduce.difference import compare
from hermetic.store import toolcaches
from hermetic.store.records import Record
from hermetic.store.traces import Shallow
from paths import escape
from sandbox.rules.shown import READ

_TICK = 0.02  # seconds; more than the kernel's coarse clock can lag
_LOG_LINES = 10
# Some programs hang under libfaketime, so such a run gets this multiple of a plain one's time, and a margin.
_SLOWDOWN, _MARGIN = 2, 10.0


class _Difference(NamedTuple):
    rerun: Resolution
    cause: str | None = None  # None if it must be guessed from the bytes


async def verify(coordinator: Coordinator, report: Report, runs: int) -> None:
    """Verify the targets of a build that has ended, and has put every recorded tree on disk."""
    done = coordinator.done
    verifier = _Verifier(coordinator, report, runs)
    recipes = [found for found in done.values() if found.target.command and found.tree]
    due = [found for found in recipes if found.target.cache and found.trust is Trust.OBSERVED]
    # Fetching again takes the network, so a locked download is not checked just for being a dependency.
    asked = set(report.requested)
    due = [each for each in due if not each.target.lock or (each.target.group or each.target.name) in asked]
    try:
        if due:
            coordinator.events.restart(len(due))
            # Every first run is over, so from the next second on the clock reads differently.
            await trio.sleep(1 - time.time() % 1 + _TICK)
        queue = iter(due)

        async def work() -> None:
            for recorded in queue:
                await verifier.check(recorded)

        async with trio.open_nursery() as nursery:
            for _ in range(min(coordinator.options.jobs, len(due))):
                nursery.start_soon(work)
        verifier.mark_unions()
        if due:
            report.warnings += verifier.date_warnings()
    finally:
        findings = report.findings
        coordinator.account.fill(report, done)
        report.findings = findings
        report.mismatches.sort()


class _Verifier:
    def __init__(self, coordinator: Coordinator, report: Report, runs: int) -> None:
        self._coordinator = coordinator
        self._store = coordinator.folders.store
        self._report = report
        self._runs = runs
        self._cpus = len(os.sched_getaffinity(0))
        self._leftovers = coordinator.runner.leftovers
        self._faketime = clock.find_library()
        self._date_unchecked: list[str] = []

    async def check(self, recorded: Resolution) -> None:
        name, progress = recorded.target.name, self._coordinator.events
        progress.started(name)
        verdict = await self._verdict(recorded)
        progress.reran(name, verdict)

    async def _verdict(self, recorded: Resolution) -> str:
        if difference := await self._difference(recorded):
            if obstacle := self._obstacle(recorded, difference):
                self._report.error = f"{recorded.target.name} could not be verified: {obstacle}"
                self._report.error_status = Exit.FAILED
                return "not verified"
            self._reject(recorded, difference.rerun)
            self._report.mismatches += await self._mismatches(recorded, *difference)
            return "not reproducible"
        if recorded.trace_id is None:  # rejected before, and built again to the very same trace
            warning = "matched this time, but the same result once failed verification, so it is not cached"
            self._report.warnings.append(f"{recorded.target.name} {warning}")
            return "not verified"
        self._mark(recorded)
        if self._coordinator.remote:
            self._coordinator.remote.offer(recorded)
        return "verified"

    async def _difference(self, recorded: Resolution) -> _Difference | None:
        target = recorded.target
        assert recorded.trace
        for number in range(self._runs):
            one_cpu = number % 2 == 0
            timeout = target.timeout and target.timeout * (self._cpus if one_cpu else 1)
            rerun = await self._rerun(recorded, timeout, one_cpu=one_cpu)
            if not recorded.seconds:  # a hit: give the timeline the rerun
                recorded.started, recorded.seconds = rerun.started, rerun.seconds
            if rerun.tree != recorded.tree:
                return _Difference(rerun)
        if target.network:  # it is never run as a trial
            return None
        for paths in await self._leftovers.suspects(recorded.trace):
            if difference := await self._difference_without(recorded, paths):
                return difference
        return await self._difference_by_date(recorded, timeout=rerun.seconds * _SLOWDOWN + _MARGIN)

    async def _difference_without(self, recorded: Resolution, paths: set[str]) -> _Difference | None:
        """Run it without the leftovers among `paths`: those that it makes when they are absent."""
        while paths:
            rerun = await self._rerun(recorded, recorded.target.timeout, hidden=tuple(map(escape, paths)))
            made = paths & {*rerun.written}
            if made == paths and rerun.tree not in (None, recorded.tree):
                return _Difference(rerun, causes.leftover(some(sorted(made))))
            paths = set() if made == paths or rerun.tree == recorded.tree else made
        return None

    async def _difference_by_date(self, recorded: Resolution, timeout: float) -> _Difference | None:
        """Run it on another date. That is to blame only if libfaketime, set to today, changes nothing."""
        if not self._faketime:
            return None
        environment = self._coordinator.checker.recipes.environment(recorded.target)
        shifted = partial(clock.shifted, self._faketime, environment)
        later = await self._rerun(recorded, timeout, env=shifted(clock.LATER))
        if later.tree == recorded.tree:
            return None
        if later.tree and (await self._rerun(recorded, timeout, env=shifted(0))).tree == recorded.tree:
            return _Difference(later, causes.DATE)
        self._date_unchecked.append(recorded.target.name)
        return None

    def date_warnings(self) -> list[str]:
        if not self._faketime:
            return [clock.NOT_INSTALLED]
        if not self._date_unchecked:
            return []
        names = some(sorted(self._date_unchecked))
        return [f"whether the date matters is not known for {names}: libfaketime itself disturbs the recipe"]

    async def _rerun(self, recorded: Resolution, timeout: float | None, **varied: Any) -> Resolution:
        assert recorded.trace
        deps = recorded.trace.undeclared_deps
        settings = RunSettings(quiet=True, tool_caches=False, undeclared_deps=deps, **varied)
        return await self._coordinator.runner.run(replace(recorded.target, timeout=timeout), settings)

    def _obstacle(self, recorded: Resolution, difference: _Difference) -> str | None:
        """Why a different result is no fault of the recipe's, if it is not."""
        rerun = difference.rerun
        if rerun.status == "skipped" or rerun.trace is None or not rerun.trace.host:
            return rerun.error
        if rerun.target.lock and rerun.exit_code:  # most likely the registry is out of reach
            return f"it could not be fetched again: {rerun.error}"
        assert recorded.trace
        before = {fact[:3]: fact.value for fact in recorded.trace.facts}
        for fact in rerun.trace.facts:
            # Where we know the cause, we may have hidden files ourselves.
            comparable = fact.aspect == READ or not difference.cause
            if comparable and before.get(fact[:3], fact.value) != fact.value:
                relative = self._coordinator.checker.project.relative(fact.path)
                return f"{relative or fact.path} changed meanwhile"
        return None

    def _reject(self, recorded: Resolution, rerun: Resolution) -> None:
        assert recorded.trace
        failed, alike = digest_of(recorded.trace.encode()), (recorded.tree, recorded.trace.recipe)

        def change(record: Record) -> None:
            # The same outputs under another trace, as from another mode, are no more to be trusted.
            traces = {name: self._store.trace(Shallow, name) for name in record.shallow}
            for name, trace in traces.items():
                if trace and (trace.output, trace.recipe) == alike:
                    record.reject(name)
            record.reject(failed)
            for tree in filter(None, (recorded.tree, rerun.tree)):
                record.keep(tree)

        self._store.update(recorded.target.name, change)
        if recorded.target.tool_caches:  # or they could give the next build the same result
            with toolcaches.acquire(self._store, self._coordinator.graph.root, recorded.target.name) as cache:
                if cache:
                    cache.empty()
        if self._coordinator.remote and recorded.trace_id:  # so that it is withdrawn, if it was published
            self._coordinator.remote.offer(replace(recorded))
        recorded.trace_id = recorded.deep_id = None

    async def _mismatches(self, recorded: Resolution, rerun: Resolution, cause: str | None) -> list[Mismatch]:
        assert recorded.tree
        name, path = recorded.target.name, self._coordinator.folders.path
        if rerun.tree is None:
            log = clean_log(os.fsdecode(rerun.log), colour=False).splitlines()[-_LOG_LINES:]
            detail = "\n".join([rerun.error or "", *log])
            return [Mismatch(name, "", detail, causes.FLAKY, path(recorded.tree), "")]
        folders = path(recorded.tree), path(rerun.tree)
        found = await trio.to_thread.run_sync(compare, name, *folders, abandon_on_cancel=True)
        # The ids decide. The folders can agree only if somebody has edited one.
        found = found or [Mismatch(name, ".", "the trees have different ids", causes.UNKNOWN, *folders)]
        unknown = causes.TOOL_CACHE if recorded.target.tool_caches else causes.UNKNOWN
        return [
            each._replace(cause=cause or (unknown if each.cause == causes.UNKNOWN else each.cause))
            for each in found
        ]

    def mark_unions(self) -> None:
        """Mark each target that runs nothing as verified, if all its parts are."""
        done = self._coordinator.done
        for found in done.values():
            parts = (done[dep] for dep in found.deps)
            if found.trace_id and not found.target.command and all(map(self._is_verified, parts)):
                self._mark(found)

    def _is_verified(self, found: Resolution) -> bool:
        return found.trace_id in self._store.record(found.target.name).verified

    def _mark(self, found: Resolution) -> None:
        trace_id = found.trace_id
        assert trace_id
        self._store.update(found.target.name, lambda record: record.mark_verified(trace_id))
