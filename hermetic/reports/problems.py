"""Every problem in a report, as one list, each with its place in the repository."""

import os
from typing import Literal, NamedTuple

from hermetic import folders_above
from hermetic.report import NOT_REPRODUCIBLE, Cause, Report, printable
from hermetic.reports import wording
from hermetic.reports.causes import by_cause, singly

Level = Literal["error", "warning", "note"]


class Mention(NamedTuple):
    """A line that has a command read a file, such as an `#include`."""

    file: str
    line: int
    text: str


class Problem(NamedTuple):
    rule: str  # a key of wording.RULES
    level: Level
    target: str
    path: str
    headline: str  # this and the next two are printable
    detail: str
    advice: str
    file: str  # where the target is defined: relative to the repository, or absolute if outside it
    line: int
    subject: str = ""  # what the build file calls `targets`
    targets: tuple[str, ...] = ()  # all that share a violation's cause; `target` and `path` are the first
    mentions: tuple[Mention, ...] = ()

    @property
    def message(self) -> str:
        parts = (f"{printable(self.subject or self.target)}: {self.headline}", self.detail, self.advice)
        return "\n".join(part for part in parts if part)


def repository(report: Report) -> str:
    """The top of the checkout, which CI systems take paths to be relative to."""
    # A build folder beside the checkout puts the root above both; then the targets' own files tell.
    files = dict.fromkeys(target.file for target in report.targets)
    for start in filter(None, (report.root, *files)):
        if top := next((up for up in folders_above(start)[:-1] if os.path.lexists(f"{up}/.git")), None):
            return top
    workspace = os.environ.get("GITHUB_WORKSPACE")  # a checkout made without git has no .git
    if workspace and f"{report.root}/".startswith(os.path.realpath(workspace) + "/"):
        return os.path.realpath(workspace)
    return report.root


def problems(report: Report, each_cause_once: bool = True, failures_first: bool = False) -> list[Problem]:
    """Violations, mismatches, failures and findings, in that order. Nothing that the baseline knows."""
    top, group = repository(report), by_cause if each_cause_once else singly
    places = {target.name: (target.file, target.line) for target in report.targets}
    level: Level = "warning" if report.mode == "record" else "error"

    def place(target: str) -> tuple[str, int]:
        file, line = places.get(target, (report.file, 1))
        return wording.relative(file, top), max(line, 1)

    found = [of_cause(cause, level, top) for cause in group(report, report.violations)]
    for mismatch in report.mismatches:
        name, detail = mismatch.target, printable(mismatch.detail, keep="\n\t")
        words = wording.described_mismatch(mismatch), detail, f"Likely cause: {printable(mismatch.cause)}"
        found.append(Problem(NOT_REPRODUCIBLE, "error", name, mismatch.path, *words, *place(name)))
    for target in report.targets:
        if target.status == "failed":
            words = "failed", printable(target.error or "", keep="\n\t"), ""
            found.append(
                Problem(wording.RECIPE_FAILED, "error", target.name, "", *words, *place(target.name))
            )
    for cause in group(report, wording.shown_findings(report)):
        level = "error" if report.is_strict else "warning"
        found.append(of_cause(cause, level if cause.violations[0].is_dependence else "note", top))
    return sorted(found, key=lambda problem: failures_first and problem.rule != wording.RECIPE_FAILED)


def of_cause(cause: Cause, level: Level, top: str) -> Problem:
    first = cause.violations[0]
    mentions = {
        Mention(wording.relative(entry.named_in, top), entry.line, wording.described(entry))
        for entry in cause.violations
        if entry.line
    }
    return Problem(
        first.kind,
        level,
        first.target,
        first.path,
        wording.described_cause(cause),
        wording.targets_of(cause),
        f"Fix: {printable(cause.fix)}" if cause.fix else "",
        wording.relative(cause.file, top),
        max(cause.line, 1),
        cause.subject,
        tuple(dict.fromkeys(entry.target for entry in cause.violations)),
        tuple(sorted(mentions)),
    )
