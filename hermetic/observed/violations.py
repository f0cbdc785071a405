"""Adds to the judge's violations what a person needs in order to act on them."""

import os
from collections.abc import Iterable

from hermetic.report import Report, Violation
from hermetic.reports.naming import NameIndex
from hermetic.steps.build import Build
from hermetic.steps.step import Step
from hermetic.store import memo


def describe(build: Build, steps: Iterable[Step], report: Report) -> None:
    """Gives each violation the line that brought it in, and the report its causes."""
    if not report.violations:
        return
    report.violations = _traced(build, {step.name: step for step in steps}, report.violations)
    # Under ninja a fix names its own place, so the report can group by fixes alone.
    if build.driver.format == "make":
        from hermetic.make.driver import MakeDriver

        assert isinstance(build.driver, MakeDriver)
        causes = build.driver.find_causes(report.violations)
        report.violations, report.causes = causes.violations, causes.causes
    report.has_news = _remember(build, report.violations)


def _traced(build: Build, steps: dict[str, Step], violations: list[Violation]) -> list[Violation]:
    workspace, index = build.workspace, NameIndex()
    made = {path for record in workspace.records.values() for path in record.outputs}
    own_folder = f"{build.driver.folder}/" if build.driver.folder != workspace.project.root else None

    def trace(violation: Violation) -> Violation:
        step, path = steps[violation.target], os.path.join(workspace.project.root, violation.path)
        read = workspace.records[step.key].readers
        sources = (file for file in dict.fromkeys((*step.inputs, *read)) if file in read and file not in made)
        named_in, line = index.find(path, filter(workspace.harvester.is_inside, sources)) or ("", 0)
        is_generated = path in made or bool(own_folder and path.startswith(own_folder))
        return violation._replace(named_in=named_in, line=line, is_generated=is_generated)

    return list(map(trace, violations))


def _remember(build: Build, violations: list[Violation]) -> bool:
    """Notes that they have been listed. Returns whether any had not been."""
    workspace, listed = build.workspace, {violation[:3] for violation in violations}
    known = memo.load(memo.path_of(workspace.store.root, "listed")) or set()
    if listed != known:
        with workspace.writing() as store:
            store.remember("listed", listed)
    return not listed <= known
