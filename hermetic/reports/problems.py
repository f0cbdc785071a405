"""Every problem in a report, as one list, each with its place in the repository."""

import os
from collections.abc import Iterator
from typing import Literal, NamedTuple

from hermetic import folders_above
from hermetic.report import Report, Violation, printable, some
from hermetic.reports import wording

Level = Literal["error", "warning", "note"]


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

    @property
    def message(self) -> str:
        parts = (f"{printable(self.target)}: {self.headline}", self.detail, self.advice)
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


def problems(report: Report, each_cause_once: bool = False) -> Iterator[Problem]:
    """Violations, mismatches, failures and findings, in that order. Nothing that the baseline knows."""
    top = repository(report)
    places = {target.name: (target.file, target.line) for target in report.targets}

    def place(target: str) -> tuple[str, int]:
        file, line = places.get(target, (report.file, 1))
        return wording.relative(file, top), max(line, 1)

    def of(entries: list[Violation], level: Level) -> Iterator[Problem]:
        causes = wording.by_cause(report, entries) if each_cause_once else {entry: [] for entry in entries}
        for entry, others in causes.items():
            also = f"Also in: {printable(some(others))}" if others else ""
            words = wording.described(entry), also, f"Fix: {printable(entry.fix)}" if entry.fix else ""
            yield Problem(entry.kind, level, entry.target, entry.path, *words, *place(entry.target))

    yield from of(report.violations, "warning" if report.mode == "record" else "error")
    for mismatch in report.mismatches:
        name, detail = mismatch.target, printable(mismatch.detail, keep="\n\t")
        words = wording.described_mismatch(mismatch), detail, f"Likely cause: {printable(mismatch.cause)}"
        yield Problem(wording.NOT_REPRODUCIBLE, "error", name, mismatch.path, *words, *place(name))
    for target in report.targets:
        if target.status == "failed":
            words = "failed", printable(target.error or "", keep="\n\t"), ""
            yield Problem(wording.RECIPE_FAILED, "error", target.name, "", *words, *place(target.name))
    yield from of(wording.shown_findings(report), "note")
