"""Runs each step again on the side, and holds what it writes against its record."""

import os
import shlex
import time
from collections.abc import Callable, Mapping

from hermetic.errors import Exit
from hermetic.report import Mismatch, Report, clean_log, some
from hermetic.reproduce import causes, clock
from hermetic.reproduce.difference import compare
from hermetic.steps import facts
from hermetic.steps.build import Build
from hermetic.steps.effects import Effect
from hermetic.steps.side import SideRun, in_parallel
from hermetic.steps.step import Step, Tool
from hermetic.steps.trees import keep_tree
from hermetic.store.objects import BLOB
from hermetic.store.step_records import Ending, StepRecord

_TICK = 0.02  # seconds; more than the kernel's coarse clock can lag
_LOG_LINES = 10
_SLOWDOWN, _MARGIN = 2, 10.0  # some programs hang under libfaketime


def verify(
    build: Build, steps: Mapping[Step, Tool], report: Report, runs: int, tell: Callable[[str, str], None]
) -> None:
    def is_due(step: Step) -> bool:
        record = build.workspace.records.get(step.key)
        is_whole = record and record.ending in (Ending.DONE, Ending.LEARNED) and record.outputs
        return bool(record and is_whole and record.effect in ("", Effect.NO_SOURCE.name) and step.targets)

    if due := list(filter(is_due, steps)):
        time.sleep(1 - time.time() % 1 + _TICK)  # from the next second on, the clock reads differently
        verifier = _Verifier(build, report, runs)
        in_parallel(
            lambda step: tell(step.name, verifier.check(steps[step], step)), due, build.workspace.options.jobs
        )
        verifier.warn_of_dates()
    report.mismatches.sort()


class _Verifier:
    def __init__(self, build: Build, report: Report, runs: int) -> None:
        self._build = build
        self._workspace = build.workspace
        self._report = report
        self._runs = runs
        self._faketime = clock.find_library()
        self._date_unchecked: list[str] = []

    def check(self, tool: Tool, step: Step) -> str:
        record, began = self._workspace.records[step.key], time.monotonic()
        prelude = self._prelude(record)
        if prelude is None:
            return self._give_up(step, "one of its inputs has changed since it ran")
        # Its own side files are hidden too, unless it found them when it ran.
        hidden = [
            path
            for path, value in record.outputs.items()
            if path not in record.updated and value != facts.FOLDER
        ]
        for number in range(self._runs):
            one_cpu = f"taskset -cp {min(os.sched_getaffinity(0))} $$ >/dev/null 2>&1\n" * (number % 2 == 0)
            with self._build.side.run(tool, step, hidden, one_cpu + prelude) as run:
                if run is None:
                    return "not verified"
                if self._differs(record, run):
                    return self._reject(step, record, run, None)
        timeout = (time.monotonic() - began) * _SLOWDOWN + _MARGIN
        if self._faketime and (script := tool.script(step)):
            later, today = (
                dict(clock.shifted(self._faketime, script.environment, by)) for by in (clock.LATER, 0)
            )
            with self._build.side.run(tool, step, hidden, prelude, later, timeout) as run:
                if run and self._differs(record, run):
                    with self._build.side.run(tool, step, hidden, prelude, today, timeout) as control:
                        if control and not run.attempt.has_failed and not self._differs(record, control):
                            return self._reject(step, record, run, causes.DATE)
                    self._date_unchecked.append(step.name)
        with self._workspace.writing() as store:
            for key, trace in record.traces:
                store.update(key, lambda known, trace=trace: known.mark_verified(trace))  # type: ignore[misc]
        return "verified"

    def _prelude(self, record: StepRecord) -> str | None:
        """Commands that bring back the inputs that the build has removed, such as make's intermediates."""
        commands = ""
        for path, value in record.facts.items():
            if value[:1] == facts.READ and self._workspace.disk.now(path, value) != value:
                mode, _, blob = value[1:].partition(":")
                if not os.path.exists(stored := self._workspace.store.path(BLOB, blob)):
                    return None
                commands += f"install -D -m {mode} {shlex.quote(stored)} {shlex.quote(path)}\n"
        return commands

    def _outputs(self, record: StepRecord, run: SideRun) -> tuple[dict[str, str], dict[str, str]]:
        def files(outputs: Mapping[str, str]) -> dict[str, str]:
            passing = (run.attempt.step.response_file, *record.facts)
            return {
                path: value
                for path, value in outputs.items()
                if value not in ("", facts.FOLDER) and path not in passing
            }

        return files(record.outputs), files(run.attempt.written)

    def _differs(self, record: StepRecord, run: SideRun) -> bool:
        recorded, rerun = self._outputs(record, run)
        # A side file that it left alone, because it found it up to date, says nothing.
        return run.attempt.has_failed or any(rerun.get(path) != value for path, value in recorded.items())

    def _give_up(self, step: Step, why: str) -> str:
        self._report.error, self._report.error_status = (
            f"{step.name} could not be verified: {why}",
            Exit.FAILED,
        )
        return "not verified"

    def _reject(self, step: Step, record: StepRecord, run: SideRun, cause: str | None) -> str:
        with self._workspace.writing() as store:
            for key, trace in record.traces:
                store.update(key, lambda known, trace=trace: known.reject(trace))  # type: ignore[misc]
                if (cache := self._build.cache).shared and (shared := cache.for_sharing(trace)):
                    cache.shared.withdraw(key, shared)
            recorded, rerun = self._outputs(record, run)
            folders = [
                keep_tree(self._workspace, step.name, *each) for each in ((recorded, ""), (rerun, run.upper))
            ]
            if run.attempt.has_failed:
                detail = "\n".join(clean_log(run.log, colour=False).splitlines()[-_LOG_LINES:])
                found = [Mismatch(step.name, "", detail, causes.FLAKY, folders[0], "")]
            else:
                found = compare(step.name, *folders)
                found = found or [Mismatch(step.name, ".", "the modes differ", causes.UNKNOWN, *folders)]
            self._report.mismatches += (each._replace(cause=cause or each.cause) for each in found)
        record.traces = []
        self._workspace.save(step.key, record)
        return "not reproducible"

    def warn_of_dates(self) -> None:
        if not self._faketime:
            self._workspace.warn(clock.NOT_INSTALLED)
        elif self._date_unchecked:
            names = some(sorted(self._date_unchecked))
            self._workspace.warn(
                f"whether the date matters is not known for {names}: libfaketime itself disturbs the recipe"
            )
