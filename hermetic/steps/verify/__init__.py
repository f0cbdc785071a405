"""Runs each step again on the side, as if on another machine, and holds what it writes against its record."""

import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack

from hermetic.errors import Exit
from hermetic.report import Mismatch, Report, clean_log, some
from hermetic.reproduce import causes, clock
from hermetic.reproduce.axes import NATIVE_REMEDY, Axis, finding
from hermetic.reproduce.difference import compare
from hermetic.steps.build import Build
from hermetic.steps.effects import Effect
from hermetic.steps.side import in_parallel
from hermetic.steps.step import Step, Tool
from hermetic.steps.trees import keep_tree
from hermetic.steps.verify import certify
from hermetic.steps.verify.blame import Difference, Doubt, blame
from hermetic.steps.verify.elsewhere import Elsewhere, elsewhere
from hermetic.steps.verify.rerun import ChangedInputError, Reruns
from hermetic.store.step_records import Ending, StepRecord

_LOG_LINES = 10


def verify(
    build: Build, steps: Mapping[Step, Tool], report: Report, tell: Callable[[str, str], None]
) -> None:
    workspace = build.workspace
    records = {step: record for step in steps if _can_verify(step, record := workspace.records.get(step.key))}
    due = [
        step
        for step, record in records.items()
        if record and not (workspace.options.only_changed and record.depends is not None)
    ]
    if due:
        time.sleep(clock.until_next_second())
        with elsewhere(workspace.project) as place:
            verifier = _Verifier(build, report, place)
            in_parallel(
                lambda step: tell(step.name, verifier.check(steps[step], step)), due, workspace.options.jobs
            )
        verifier.warn_of_dates()
    for step, record in records.items():
        path = workspace.relative(step.targets[0] if step.targets else step.folder)
        depends = (record.depends if record else None) or {}
        report.findings += (finding(axis, step.name, path, depends[axis]) for axis in Axis if axis in depends)
    report.mismatches.sort()


def _can_verify(step: Step, record: StepRecord | None) -> bool:
    if not (record and record.ending in (Ending.DONE, Ending.LEARNED)):
        return False
    if step.stands_alone:
        return bool(record.traces)
    is_harmless = not (record.effect and Effect[record.effect].forbids_added_runs)
    return bool(step.targets and record.outputs) and is_harmless


class _Verifier:
    def __init__(self, build: Build, report: Report, place: Elsewhere) -> None:
        self._build = build
        self._workspace = build.workspace
        self._report = report
        self._place = place
        self._date_unchecked: list[str] = []

    def check(self, tool: Tool, step: Step) -> str:
        workspace, record = self._workspace, self._workspace.records[step.key]
        if not (script := tool.script(step)):
            return "not verified"
        with ExitStack() as finished:
            try:
                reruns = Reruns(self._build, step, record, script, self._place, finished)
            except ChangedInputError as path:
                self._report.error = f"{step.name} could not be verified: {path} has changed since it ran"
                self._report.error_status = Exit.FAILED
                return "not verified"
            verdict = blame(reruns, workspace.options.reruns)
            was_verified, record.depends = record.depends is not None, None
            if isinstance(verdict, Difference):
                self._report.mismatches += self._mismatches(reruns, verdict)
                # CMake's logs differ in every run, for one. Whoever accepts that still wants the hit.
                accepted = workspace.options.accepted
                if was_verified or not (accepted is None or step.name in accepted):
                    certify.reject(reruns)
                outcome = "not reproducible"
            elif isinstance(verdict, Doubt):
                workspace.warn(f"{step.name} is not verified: {verdict.reason}")
                if verdict.was_seen_to_differ or was_verified:
                    certify.reject(reruns)
                outcome = "not verified"
            else:
                self._date_unchecked += [step.name] * (not verdict.checked_date)
                record.depends = {axis.value: fix for axis, fix in verdict.depends.items()}
                if reruns.compiles_for_native or reruns.reads_processor:
                    record.depends[Axis.MACHINE.value] = NATIVE_REMEDY * reruns.compiles_for_native
                certify.certify(reruns, verdict)
                outcome = ", ".join(record.depends).replace("-", " ") or "verified"
        workspace.save(step.key, record)
        return outcome

    def _mismatches(self, reruns: Reruns, difference: Difference) -> list[Mismatch]:
        workspace, name, run = self._workspace, reruns.step.name, difference.rerun.run
        with workspace.writing():
            recorded = keep_tree(workspace, name, reruns.recorded_files)
            if run.attempt.has_failed:
                detail = "\n".join(clean_log(run.log, colour=False).splitlines()[-_LOG_LINES:])
                return [Mismatch(name, "", detail, causes.FLAKY, recorded, "")]
            folders = recorded, keep_tree(workspace, name, reruns.files_of(run.attempt.written), run.upper)
            other = "the modes differ" if reruns.recorded_files else "it prints something else"
            found = compare(name, *folders) or [Mismatch(name, ".", other, causes.UNKNOWN, *folders)]
            return [each._replace(cause=difference.cause or each.cause) for each in found]
        return [Mismatch(name, ".", "the outputs differ", difference.cause or causes.UNKNOWN, "", "")]

    def warn_of_dates(self) -> None:
        if not self._place.faketime:
            self._workspace.warn(clock.NOT_INSTALLED)
        elif self._date_unchecked:
            names = some(sorted(self._date_unchecked))
            self._workspace.warn(
                f"whether the date matters is not known for {names}: libfaketime itself disturbs the recipe"
            )
