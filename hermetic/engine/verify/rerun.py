"""Run each cached recipe again on its recorded dependencies, and hold the result against its trace."""

import os
import time
from dataclasses import replace

import trio

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.resolution import Resolution
from hermetic.engine.running.variation import Variation
from hermetic.engine.verify import causes
from hermetic.engine.verify.difference import compare
from hermetic.errors import Exit
from hermetic.probe import digest_of
from hermetic.report import Mismatch, Report, clean_log
from hermetic.store.records import Record
from hermetic.store.traces import Shallow

_TICK = 0.02  # seconds; more than the kernel's coarse clock can lag
_LOG_LINES = 10


async def verify(coordinator: Coordinator, report: Report, runs: int) -> None:
    """Runs after a build, which has put every recorded tree on disk."""
    done = coordinator.done
    verifier = _Verifier(coordinator, report, runs)
    recipes = [found for found in done.values() if found.target.command and found.tree]
    due = [found for found in recipes if found.target.cache and found.cacheable]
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

    async def check(self, recorded: Resolution) -> None:
        name, progress = recorded.target.name, self._coordinator.events
        progress.started(name)
        verdict = await self._verdict(recorded)
        progress.reran(name, verdict)

    async def _verdict(self, recorded: Resolution) -> str:
        for number in range(self._runs):
            rerun = await self._rerun(recorded, one_cpu=number % 2 == 0)
            if rerun.tree == recorded.tree:
                continue
            if obstacle := self._obstacle(recorded, rerun):
                self._report.error = f"{recorded.target.name} could not be verified: {obstacle}"
                self._report.error_status = Exit.FAILED
                return "not verified"
            self._reject(recorded, rerun)
            self._report.mismatches += await self._mismatches(recorded, rerun)
            return "not reproducible"
        if recorded.trace_id is None:  # rejected before, and built again to the very same trace
            warning = "matched this time, but the same result once failed verification, so it is not cached"
            self._report.warnings.append(f"{recorded.target.name} {warning}")
            return "not verified"
        self._mark(recorded)
        if self._coordinator.remote:
            self._coordinator.remote.offer(recorded)
        return "verified"

    async def _rerun(self, recorded: Resolution, one_cpu: bool) -> Resolution:
        target = recorded.target
        assert recorded.trace
        if one_cpu and target.timeout:
            target = replace(target, timeout=target.timeout * self._cpus)
        variation = Variation(
            quiet=True, tool_caches=False, one_cpu=one_cpu, undeclared_deps=recorded.trace.undeclared_deps
        )
        rerun = await self._coordinator.runner.run(target, variation)
        if not recorded.seconds:  # a hit: give the timeline the rerun
            recorded.started, recorded.seconds = rerun.started, rerun.seconds
        return rerun

    def _obstacle(self, recorded: Resolution, rerun: Resolution) -> str | None:
        """Why a different result is no fault of the recipe's, if it is not."""
        if rerun.status == "skipped" or rerun.trace is None or not rerun.trace.host:
            return rerun.error
        assert recorded.trace
        before = {fact[:3]: fact.value for fact in recorded.trace.facts}
        for fact in rerun.trace.facts:
            if before.get(fact[:3], fact.value) != fact.value:
                relative = self._coordinator.checker.policy.project.relative(fact.path)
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
        if self._coordinator.remote and recorded.trace_id:  # so that it is withdrawn, if it was published
            self._coordinator.remote.offer(replace(recorded))
        recorded.trace_id = recorded.deep_id = None

    async def _mismatches(self, recorded: Resolution, rerun: Resolution) -> list[Mismatch]:
        assert recorded.tree
        name, path = recorded.target.name, self._coordinator.folders.path
        if rerun.tree is None:
            log = clean_log(os.fsdecode(rerun.log), colour=False).splitlines()[-_LOG_LINES:]
            detail = "\n".join([rerun.error or "", *log])
            return [Mismatch(name, "", detail, causes.FLAKY, path(recorded.tree), "")]
        folders = path(recorded.tree), path(rerun.tree)
        found = await trio.to_thread.run_sync(compare, name, *folders, abandon_on_cancel=True)
        # The ids decide. The folders can agree only if somebody has edited one.
        return found or [Mismatch(name, ".", "the trees have different ids", causes.UNKNOWN, *folders)]

    def mark_unions(self) -> None:
        """What runs nothing is verified when all its parts are."""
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
