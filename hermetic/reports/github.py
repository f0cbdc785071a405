"""GitHub Actions annotations. The runner reads them from standard error too, which leaves --json alone."""

from hermetic.report import Report, printable
from hermetic.reports.problems import problems
from hermetic.reports.wording import RULES, described

_COMMANDS = {"error": "error", "warning": "warning", "note": "notice"}


def render(report: Report) -> str:
    lines = [
        f"::{_COMMANDS[problem.level]} file={_property(problem.file)},line={problem.line},"
        f"title={RULES[problem.rule].title}::{_data(problem.message)}"
        for problem in problems(report, each_cause_once=True)
    ]
    lines += [
        f"::notice title=stale baseline entry::{_data(f'{entry.target}: {described(entry)}')}"
        for entry in report.stale
    ]
    if report.error:
        lines.append(f"::error title=hermetic::{_data(report.error)}")
    return "".join(f"{line}\n" for line in lines)


def _data(text: str) -> str:
    return printable(text, keep="\n").replace("%", "%25").replace("\n", "%0A")


def _property(text: str) -> str:
    return _data(text).replace(":", "%3A").replace(",", "%2C")
