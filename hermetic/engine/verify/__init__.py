"""Run each cached recipe again on its recorded dependencies, and hold the result against its trace."""

import os
from collections import defaultdict

import trio

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.resolution import Resolution, Trust
from hermetic.engine.running import traits
from hermetic.engine.verify.marks import Marks
from hermetic.engine.verify.reruns import Evidence, Reruns
from hermetic.errors import Exit
from hermetic.report import Mismatch, Report, Violation, clean_log, some
from hermetic.reproduce import causes, clock
from hermetic.reproduce.axes import NATIVE_REMEDY, Axis, finding
from hermetic.reproduce.difference import compare
from sandbox.rules.machine import Trait

_LOG_LINES = 10
_MOST_PATHS = 20  # that one dependence names
_FINDINGS = {
    Trait.KERNEL: (Axis.MACHINE, "leave out the kernel's version, as from `uname -r` or `uname -a`"),
    Trait.LISTING_ORDER: (Axis.LISTING_ORDER, ""),
    Trait.MEMORY: (Axis.MACHINE, "leave out the size of the machine's memory"),
    Trait.BOOT: (Axis.MACHINE, "leave out the machine's boot id"),
}


async def verify(coordinator: Coordinator, report: Report, runs: int) -> None:
    """Verify the targets of a build that has ended, and has put every recorded tree on disk."""
    done = coordinator.done
    verifier = _Verifier(coordinator, report, runs)
    recipes = [found for found in done.values() if found.target.command and found.tree]
    due = [found for found in recipes if found.target.cache and found.trust is Trust.OBSERVED]
    # Fetching again takes the network, so a locked download is not checked just for being a dependency.
    asked = set(report.requested)
    due = [each for each in due if not each.target.lock or (each.target.group or each.target.name) in asked]
    if coordinator.options.only_changed:
        due = [each for each in due if not verifier.recall(each)]
    try:
        if due:
            coordinator.events.restart(len(due))
            # Every first run is over, so from the next second on the clock reads differently.
            await trio.sleep(clock.until_next_second())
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
        report.findings = findings + sorted(verifier.findings)
        report.mismatches.sort()


class _Verifier:
    def __init__(self, coordinator: Coordinator, report: Report, runs: int) -> None:
        self.findings: list[Violation] = []
        self._coordinator = coordinator
        self._store = coordinator.folders.store
        self._marks = Marks(coordinator)
        self._report = report
        self._runs = runs
        self._faketime = clock.find_library()
        self._date_doubts: dict[str, list[str]] = defaultdict(list)

    def recall(self, recorded: Resolution) -> bool:
        """Whether the result has been checked before. If so, its findings are reported again."""
        differences = self._marks.differences(recorded)
        if differences is None and not self._marks.is_verified(recorded):
            return False
        self.findings += [*(differences or ()), *_processor_findings(recorded)]
        return True

    async def check(self, recorded: Resolution) -> None:
        name, progress = recorded.target.name, self._coordinator.events
        progress.started(name)
        evidence = await Reruns(self._coordinator, recorded, self._faketime).examine(self._runs)
        progress.reran(name, await self._verdict(recorded, evidence))

    async def _verdict(self, recorded: Resolution, evidence: Evidence) -> str:
        name = recorded.target.name
        if evidence.obstacle:
            self._report.error = f"{name} could not be verified: {evidence.obstacle}"
            self._report.error_status = Exit.FAILED
            return "not verified"
        if evidence.mismatch:
            self._marks.reject(recorded, evidence.mismatch.rerun)
            self._report.mismatches += await self._mismatches(recorded, *evidence.mismatch)
            return "not reproducible"
        if evidence.date_doubt:
            self._date_doubts[evidence.date_doubt].append(name)
        earlier = self._marks.differences(recorded)
        has_differed = evidence.has_differed or earlier is not None
        self._key(recorded, evidence, has_differed)
        findings = self._findings(recorded, evidence) or earlier or []
        self.findings += [*findings, *_processor_findings(recorded)]
        if recorded.trace_id is None:  # rejected before, and built again to the very same trace
            warning = "matched this time, but the same result once failed verification, so it is not cached"
            self._report.warnings.append(f"{name} {warning}")
            return "not verified"
        if has_differed:
            self._marks.note_differences(recorded, findings)
            return "not verified"
        self._marks.verify(recorded)
        return "verified"

    def _key(self, recorded: Resolution, evidence: Evidence, has_differed: bool) -> None:
        """A result that passes sheds the traits that it has only inherited."""
        assert recorded.trace
        kept = traits.of_trace(recorded.trace) & ({*Trait} if has_differed else {Trait.PROCESSOR})
        found = {*evidence.dependences, *[Trait.PROCESSOR] * evidence.asked_processor}
        if recorded.trace_id or evidence.dependences:
            self._marks.key_on(recorded, kept | found)

    def _findings(self, recorded: Resolution, evidence: Evidence) -> list[Violation]:
        findings, old = [], self._store.tree(recorded.tree or "") or {}
        for trait in evidence.dependences.keys() & _FINDINGS.keys():
            tree, (axis, fix) = evidence.dependences[trait].tree, _FINDINGS[trait]
            new = (tree and self._store.tree(tree)) or old
            # A name that only the rerun has would change with the machine, and so escape a baseline.
            paths = sorted(path for path in old if old[path] != new.get(path))[:_MOST_PATHS]
            findings += [finding(axis, recorded.target.name, path, fix) for path in paths or [""]]
        return findings

    def date_warnings(self) -> list[str]:
        if not self._faketime:
            return [clock.NOT_INSTALLED]
        return [
            f"whether the date matters is not known for {some(sorted(names))}: {why}"
            for why, names in sorted(self._date_doubts.items())
        ]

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
            if found.trace_id and not found.target.command and all(map(self._marks.is_verified, parts)):
                self._marks.verify(found)


def _processor_findings(recorded: Resolution) -> list[Violation]:
    """No rerun can be given another processor, so asking about it is enough."""
    assert recorded.trace
    asked = Trait.PROCESSOR in traits.of_trace(recorded.trace)
    return [finding(Axis.MACHINE, recorded.target.name, "", NATIVE_REMEDY)] if asked else []
