"""One build, from the command line's options to the report."""

import os
import sys
import time
from dataclasses import replace

from hermetic import project
from hermetic.errors import Exit, HermeticError
from hermetic.observed import violations
from hermetic.observed.opening import opened
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report, TargetResult
from hermetic.reports.progress import Progress
from hermetic.steps import account, passes, sharing
from hermetic.steps.attempt import Attempt
from hermetic.steps.build import Build
from hermetic.steps.effects import Effect
from hermetic.steps.judge import Judge


def perform(options: Options, explains: bool = False) -> tuple[Report, Build]:
    """With `options.plan` it only forecasts, and with `explains` it also recalls why each step last ran."""
    if options.tests and all("=" in word for word in options.targets):
        tests = project.load(replace(options, targets=()), Probe()).default
        options = replace(options, targets=(*options.targets, *tests))
    shown = Progress(sys.stderr)

    def show(build: Build, attempt: Attempt) -> None:
        """The tool has shown the step's output already."""
        shown.finished(account.result_of(build, attempt.step)._replace(log=""))

    with opened(options, show) as build:
        driver, workspace = build.driver, build.workspace
        report = Report(
            workspace.project.root, driver.file, driver.format, options.mode, warnings=workspace.warnings
        )
        try:
            if options.plan:
                _forecast(build, report, explains)
            else:
                _build(build, report, shown)
        except HermeticError as error:
            report.error, report.error_status = str(error), error.status
        except KeyboardInterrupt:
            report.error, report.error_status = "interrupted", Exit.INTERRUPTED
        report.requested = driver.goals()
    report.seconds = time.monotonic() - build.began
    return report, build


def _forecast(build: Build, report: Report, explains: bool) -> None:
    build.follow_all()
    build.driver.check_file()
    report.targets = account.forecast(build, explains)


def _build(build: Build, report: Report, shown: Progress) -> None:
    options, status = build.workspace.options, passes.run(build)
    steps = account.steps_of(build)
    report.targets = account.results(build, steps, has_failed=bool(status))
    if build.signal or os.WIFSIGNALED(status):
        raise KeyboardInterrupt
    judge = Judge(build, steps)
    judge.judge(steps)
    report.violations, report.findings = judge.violations, judge.findings
    troubled = {each.target for each in (*report.violations, *report.findings)}
    places = {step.name: build.driver.place(step, troubled=True) for step in steps if step.name in troubled}
    report.targets = [
        row._replace(file=places[row.name][0], line=places[row.name][1]) if row.name in places else row
        for row in report.targets
    ]
    violations.describe(build, steps, report)
    if status and not any(target.status == "failed" for target in report.targets):
        report.error, report.error_status = build.driver.explain_failure()
    if options.reruns:
        from hermetic.steps.verify import verify

        verify(build, steps, report, shown.reran)
        verified = {step.name for step in steps if account.is_verified(build, step)}
        report.targets = [row._replace(verified=row.name in verified) for row in report.targets]
    sharing.publish(build.workspace, build.cache, steps, {each.target for each in judge.violations})
    if options.as_json or options.verbose:
        _keep_trees(build, report, {step.name: step.key for step in steps})
    if options.verbose:
        _write_build_plan(build, report)


def _keep_trees(build: Build, report: Report, keys: dict[str, str]) -> None:
    """Gives a folder of outputs to each requested step, or to all if the build plan needs them."""
    from hermetic.steps.trees import keep_tree

    workspace = build.workspace

    def with_tree(row: TargetResult) -> TargetResult:
        record = workspace.records.get(keys[row.name])
        # What a step with an effect has written may be a secret, so it is copied only for the build plan.
        is_wanted = record and (workspace.options.verbose or (row.name in requested and not record.effect))
        if record and is_wanted and row.tree and record.outputs and record.effect != Effect.PRIVATE.name:
            with workspace.writing():
                path = keep_tree(workspace, row.name, record.outputs)
                return row._replace(tree=os.path.basename(path), path=path)
        return row

    requested = {*build.driver.goals()}
    report.targets = list(map(with_tree, report.targets))


def _write_build_plan(build: Build, report: Report) -> None:
    from hermetic.checkout import build_plan
    from hermetic.observed.outline import outline

    with build.workspace.writing() as store:
        build_plan.write(replace(outline(build), root=build.workspace.project.tops[0]), report, store)
