"""GitHub Actions annotations. The runner reads them from standard error too, which leaves --json alone."""

from itertools import chain, islice, zip_longest

from hermetic.report import Report, printable
from hermetic.reports.problems import Problem, problems
from hermetic.reports.wording import RULES, described

_KEPT = 10  # of each level, for one step of a job
_COMMANDS = {"error": "error", "warning": "warning", "note": "notice"}


def render(report: Report) -> str:
    """GitHub keeps only the first few, so what stopped the build comes first."""
    found = problems(report, failures_first=True)
    lines = [f"::error title=hermetic::{_data(report.error)}"] if report.error else []
    lines += (_annotation(_COMMANDS[each.level], each.file, each.line, each, each.message) for each in found)
    # A pull request shows only annotations in its own files. As warnings, these take no error's place.
    turns = zip_longest(*([(each, mention) for mention in each.mentions] for each in found))
    for problem, (file, line, text) in islice(filter(None, chain.from_iterable(turns)), _KEPT):
        message = f"{text}\nThe rule is at {problem.file}:{problem.line}.\n{problem.advice}"
        lines.append(_annotation("warning", file, line, problem, message))
    lines += (
        f"::notice title=stale baseline entry::{_data(f'{entry.target}: {described(entry)}')}"
        for entry in report.stale
    )
    return "".join(f"{line}\n" for line in lines)


def _annotation(command: str, file: str, line: int, problem: Problem, message: str) -> str:
    return (
        f"::{command} file={_property(file)},line={line},title={RULES[problem.rule].title}::{_data(message)}"
    )


def _data(text: str) -> str:
    return printable(text, keep="\n").replace("%", "%25").replace("\n", "%0A")


def _property(text: str) -> str:
    return _data(text).replace(":", "%3A").replace(",", "%2C")
