"""Holds what each step read against what the build file says of it."""

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import NamedTuple

from hermetic.boundary.project import tracked_files
from hermetic.probe import Probe
from hermetic.report import (
    MISSING_EDGE,
    UNDECLARED_HOST_READ,
    UNDECLARED_READ,
    UNDECLARED_WRITE,
    UNUSED_INPUT,
    Violation,
)
from hermetic.steps import facts
from hermetic.steps.build import Build
from hermetic.steps.effects import Effect
from hermetic.steps.order import Order
from hermetic.steps.side import in_parallel
from hermetic.steps.step import Step, Tool, in_order
from hermetic.steps.toolchain import Toolchain
from hermetic.store.step_records import Ending, StepRecord
from paths import Disk, below

_MOST_WRITES = 100  # findings for one step
_LEFT_OVER = "an earlier build left it, and no step makes it any more; bring its step back, or stop using it"


class _Fault(NamedTuple):
    kind: str
    path: str
    maker: Step | None


class Judge:
    def __init__(self, build: Build, steps: dict[Step, Tool]) -> None:
        self._build = build
        self._driver = build.driver
        self._workspace = build.workspace
        self._records = build.workspace.records
        self._steps = steps
        self._order = Order()
        self._toolchain = Toolchain(build.workspace, build.environment)
        self.violations: list[Violation] = []
        self.findings: list[Violation] = []

    @cached_property
    def _writers(self) -> dict[str, list[Step]]:
        """The steps that have made each path, whether or not they declare it."""
        writers = defaultdict[str, list[Step]](list)
        for key, record in self._records.items():
            for step in self._driver.makers(key):
                for path in record.outputs.keys() - record.updated:
                    writers[path].append(step)
        return writers

    @cached_property
    def _committed(self) -> set[str]:
        tops = self._workspace.project.tops
        return {f"{top}/{path}" for top in tops for path in tracked_files(Probe(), top)}

    def judge(self, steps: Iterable[Step]) -> None:
        records = {
            step: record for step in steps if not step.plain and (record := self._records.get(step.key))
        }
        records = {step: record for step, record in records.items() if record.ending != Ending.STARTED}
        faults = self._faults_of(records)
        makes_more: list[bool] = []
        troubled = [step for step in faults if faults[step]]
        jobs = self._workspace.options.jobs if troubled else 1
        in_parallel(
            lambda step: makes_more.append(self._confirm(step, records[step], faults[step])), troubled, jobs
        )
        if any(makes_more):
            vars(self).pop("_writers", None)  # a step has turned out to make a file that it had found
            faults = self._faults_of(records)
        for step, record in records.items():
            sure = (
                each
                for each in faults[step]
                if not self._is_doubtful(step, record, each) or record.confirmed.get(each.path)
            )
            self.violations += (self._entry(step, record, *each) for each in sure)
            if self._workspace.options.mode == "audit" and record.ending != Ending.FAILED:
                entries = (self._entry(step, record, *each, None) for each in self._remarks(step, record))
                self.findings += (entry for entry in entries if entry.fix)
        self.violations = sorted(set(self.violations))

    def _faults_of(self, records: dict[Step, StepRecord]) -> dict[Step, list[_Fault]]:
        self.findings = []
        return {
            step: [_Fault(*each) for each in self._faults(step, record)] for step, record in records.items()
        }

    def _entry(self, step: Step, record: StepRecord, kind: str, path: str, maker: Step | None) -> Violation:
        is_left_over = kind == UNDECLARED_READ and self._driver.is_left_over(path)
        fix = _LEFT_OVER if is_left_over else self._driver.advice(step, kind, path, maker)
        return Violation(step.name, kind, self._workspace.relative(path), record.readers.get(path, ""), fix)

    def _faults(self, step: Step, record: StepRecord) -> Iterator[tuple[str, str, Step | None]]:
        """The kind, the path and its maker."""
        has_failed = record.ending == Ending.FAILED
        # A step that failed may not have written its depfile, and one that always runs is never stale.
        can_go_stale = not (has_failed or self._runs_every_time(step))
        direct = {path for need in step.needs for path in need.targets}
        declared: set[str] | None = None
        near = {*step.inputs, *record.listed, *self._driver.listed(step)}
        for path, value in record.facts.items():
            is_read = value[:1] == facts.READ or path in record.readers
            if (
                path in direct
                or not (is_read or (has_failed and not value))
                or not self._is_judged(step, record, path)
            ):
                continue
            makers = self._makers(step, path)
            if makers and not any(self._order.precedes(maker, step) for maker in makers):
                if is_read or not any(self._order.precedes(step, maker) for maker in makers):
                    yield MISSING_EDGE, path, makers[0]
            elif is_read and not makers and self._driver.is_left_over(path):
                yield UNDECLARED_READ, path, None
            elif is_read and can_go_stale and path not in near:
                declared = self._declared(step) if declared is None else declared
                if not (self._is_declared(step, path, declared) or self._may_be_unseen_output(step, path)):
                    if makers and self._driver.order_only_is_enough:
                        self.findings.append(self._entry(step, record, UNDECLARED_READ, path, None))
                    else:
                        yield UNDECLARED_READ, path, makers[0] if makers else None
        for path in record.readers.keys() - record.facts.keys():
            is_outside = not self._workspace.harvester.is_inside(path)
            if is_outside and path not in near and not self._toolchain.holds(step, record, path):
                yield UNDECLARED_HOST_READ, path, None
        folder = os.path.dirname(step.targets[0]) if step.targets else ""
        if record.facts.get(folder) and not self._driver.makes_own_folder(step):
            makers = self._makers(step, folder)
            if makers and not any(self._order.precedes(maker, step) for maker in makers):
                yield MISSING_EDGE, folder, makers[0]

    def _is_judged(self, step: Step, record: StepRecord, path: str) -> bool:
        """git reads every tracked file to see whether the tree is dirty, and no step could list them all."""
        is_gits = "/.git/" in f"{path}/" or record.readers.get(path) == "git"
        return not is_gits and self._driver.is_judged(step, path) and not self._toolchain.is_installed(path)

    def _makers(self, step: Step, path: str) -> list[Step]:
        declared = (
            maker
            for maker in self._driver.makers(path)
            if maker.recipe and not self._is_only_a_name(maker, path)
        )
        return [maker for maker in (*declared, *self._writers.get(path, ())) if maker.key != step.key]

    def _is_only_a_name(self, maker: Step, path: str) -> bool:
        """A rule may be named like a source or a folder without making it."""
        record = self._records.get(maker.key)
        return (
            (bool(maker.plain) and not maker.has_console)
            or bool(record and path in record.updated)
            or os.path.isdir(path)
        )

    def _runs_every_time(self, step: Step) -> bool:
        """It does if it never makes its target, or needs a step that never does."""
        near = in_order([step], lambda each: each.needs if each is step or each.passes_on else ())
        missing = (each for each in near if not any(map(os.path.lexists, each.targets)))
        records = (self._records.get(each.key) for each in missing)
        return step.forced or any(record and record.effect == Effect.NO_TARGET.name for record in records)

    def _declared(self, step: Step) -> set[str]:
        """All that makes the plain tool run the step again when it changes, through any chain of steps."""

        def triggers(each: Step) -> Iterator[Step]:
            record = self._records.get(each.key)
            # A source with prerequisites but no recipe stays as old as it is, and passes nothing on.
            if each is step or each.recipe or each.passes_on:
                yield from each.needs
                for path in (*each.inputs, *(record.listed if record else ()), *self._driver.listed(each)):
                    yield from self._driver.makers(path)

        found: set[str] = set()
        twins = [other for path in step.targets for other in self._writers.get(path, ())]  # they write it too
        for each in in_order([step, *twins], triggers):
            record = self._records.get(each.key)
            if each is step or each.recipe or each.passes_on:
                found.update(each.inputs, each.targets, self._driver.listed(each))
                found.update((*record.listed, *record.outputs) if record else ())
        if not self._driver.order_only_is_enough:
            found.update(path for other in step.after for path in other.targets if os.path.isdir(path))
        return found | {os.path.realpath(path) for path in found if os.path.islink(path)}

    def _is_declared(self, step: Step, path: str, declared: set[str]) -> bool:
        if path in declared:
            return True
        while (path := os.path.dirname(path)) != "/":  # a step may make, or depend on, a whole folder
            if path in declared and (self._driver.makers(path) or path in step.inputs):
                return True
        return False

    def _may_be_unseen_output(self, step: Step, path: str) -> bool:
        """Nobody saw what a plain step wrote, or one that could not be audited, so it gets the benefit."""
        if self._writers.get(path):
            return False
        before = (
            each for each in in_order(step.waits_for()) if each.recipe and each.key not in self._records
        )
        return any(
            each.key in self._build.not_audited or each.has_console for each in before
        ) and self._is_ignored(path)

    def _is_ignored(self, path: str) -> bool:
        """Whether it lies where no source does: in a build folder of its own, or where git ignores it."""
        from sandbox.rules.leftovers import Leftovers

        project, folder = self._workspace.project, self._driver.folder
        if folder not in project.tops and below(path, folder):
            return True
        return Leftovers(project.root, Disk()).is_disposable(self._workspace.relative(path), is_folder=False)

    def _is_doubtful(self, step: Step, record: StepRecord, fault: _Fault) -> bool:
        """Whether the step might make the file itself, or do without it, if it were not there already."""
        _, path, maker = fault
        if record.ending == Ending.FAILED or not self._workspace.harvester.is_inside(path):
            return False
        if maker:
            return step.forced or path not in maker.targets or self._order.precedes(step, maker)
        is_compile = record.traces and facts.is_compiled(step.targets[0])  # too many to run again
        return not (is_compile or self._build.is_stand_in or path in self._committed)

    def _confirm(self, step: Step, record: StepRecord, faults: list[_Fault]) -> bool:
        """Runs the step on the side without the doubtful files. True if it then makes one of them."""
        doubtful = [fault for fault in faults if self._is_doubtful(step, record, fault)]
        paths, made = {fault.path for fault in doubtful}, set[str]()
        if self._build.is_stand_in or self._workspace.options.plan or record.confirmed.keys() >= paths:
            return False
        spared = set[str]()  # a step that runs every time is never stale, so only a failure would matter
        products = {fault.path for fault in doubtful if fault.maker}
        for hidden in filter(None, (products, paths - products)):  # a missing source would stop it short
            with self._build.side.run(self._steps[step], step, hidden) as run:
                made.update(path for path in hidden if run and run.attempt.written.get(path))
                spared.update(hidden if run and step.forced and not run.attempt.has_failed else ())
        record.confirmed = {path: path not in made | spared for path in paths}
        record.outputs |= {path: self._workspace.disk.now(path) for path in made}
        self._workspace.save(step.key, record)
        return bool(made)

    def _remarks(self, step: Step, record: StepRecord) -> Iterator[tuple[str, str]]:
        for path in step.inputs:
            is_used = (
                path in record.readers or path in record.outputs or os.path.realpath(path) in record.readers
            )
            is_source = path in record.facts and os.path.isfile(path) and not self._driver.makers(path)
            if is_source and not (is_used or step.forced) and self._driver.is_judged(step, path):
                yield UNUSED_INPUT, path
        files = sorted(path for path, value in record.outputs.items() if value != facts.FOLDER)
        inside = tuple(f"{target}/" for target in step.targets)
        others = (path for path in files if path not in step.targets and not path.startswith(inside))
        for path in [path for path in others if path not in (step.depfile, step.response_file)][
            :_MOST_WRITES
        ]:
            if step not in self._driver.makers(path):
                yield UNDECLARED_WRITE, path
