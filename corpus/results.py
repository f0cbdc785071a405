"""Results as text: a line for each project, and the table in RESULTS.md."""

import os
import platform
from collections import Counter
from collections.abc import Sequence

from corpus import day
from corpus.driver import Project
from corpus.trial import Result

_COLUMNS = (
    *("project", "version", "tool", "build files", "shows", "installed", "excused"),
    *("plain, s", "stand-in, s", "cached", "violations", "faults", "patched"),
)
_PREFACE = """\
# The corpus's results

Written by `./dev corpus --write-results` on {system}, {machine}, with {cores} cores.

Each project is built, built again, edited, given a new step, tested, installed, cleaned and built once more.
That is done with plain make or ninja, and then at the same path with the stand-in. After each stage the exit
status, the tree and the installed files must be equal in names, modes and bytes. The plain tool must then
confirm each violation that `hermetic audit` reports, and the audit must find two planted faults.
[projects.py](projects.py) has each project's options, its tests and the changes that trim it.

| column | meaning |
| --- | --- |
| installed | files under `DESTDIR` |
| excused | files that differ between two plain runs, such as logs with times |
| plain, stand-in | CPU time of all the stages |
| cached | steps that did not have to run in an audit after `clean`, of all that are not phony |
| faults | causes of the violations, such as one rule that lacks some headers |
| patched | faults for which `audit --patch` has proved a change. Only a hand-written makefile gets one |

"""


def line(outcome: Result | str) -> str:
    if isinstance(outcome, str):
        return f"FAILED  {outcome}"
    text = f"ok      plain {_seconds(outcome.plain)} s, stand-in {_seconds(outcome.tested)} s"
    text += f", {outcome.excused} excused"
    if report := outcome.report:
        text += f", cached: {_cached(outcome)}, violations: {_violations(outcome)}"
        text += f", {report.patched} of {report.faults} faults patched" * bool(report.faults)
    return text


def page(outcomes: Sequence[tuple[Project, Result | str]]) -> str:
    system = platform.freedesktop_os_release()["PRETTY_NAME"]
    rows = [_COLUMNS, ("---",) * len(_COLUMNS), *(_row(*each) for each in outcomes)]
    table = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    reports = [each.report for _, each in outcomes if not isinstance(each, str) and each.report]
    faults, patched = sum(each.faults for each in reports), sum(each.patched for each in reports)
    total = f"\nThe audits found {faults} true faults, of which {patched} got a proved patch.\n" * bool(
        reports
    )
    return _PREFACE.format(system=system, machine=platform.machine(), cores=os.cpu_count()) + table + total


def _row(project: Project, outcome: Result | str) -> tuple[str, ...]:
    kind = project.driver.plain, project.driver.title, project.shows
    if isinstance(outcome, str):
        return project.name, "", *kind, *[""] * 5, "**failed**", "", ""
    counts = str(day.installed(outcome.plain)), str(outcome.excused)
    times = _seconds(outcome.plain), _seconds(outcome.tested)
    faults = (str(outcome.report.faults), str(outcome.report.patched)) if outcome.report else ("", "")
    audited = _cached(outcome), _violations(outcome), *faults
    return project.name, outcome.version, *kind, *counts, *times, *audited


def _seconds(record: day.Record) -> str:
    return f"{sum(outcome['seconds'] for outcome in record.values()):.1f}"


def _cached(result: Result) -> str:
    if not result.report:
        return ""
    cached, ran = result.report.statuses["cached"], result.report.statuses["ran"]
    return f"{cached} of {cached + ran}"


def _violations(result: Result) -> str:
    if not result.report:
        return "not audited"
    kinds = Counter(violation.kind for violation in result.report.violations)
    return ", ".join(f"{count} `{kind}`" for kind, count in sorted(kinds.items())) or "0"
