"""The baseline: violations that a project has accepted for now, so that only new ones fail it."""

import json
from collections.abc import Container, Iterable
from typing import NamedTuple

from hermetic import limits
from hermetic.errors import FileError
from hermetic.probe import Probe
from hermetic.report import MISSING_EDGE, UNDECLARED_HOST_READ, UNDECLARED_READ, Report, Violation
from hermetic.reports.json_report import array, document
from hermetic.source import read_text

SCHEMA = "hermetic.baseline/v1"

_KINDS = (UNDECLARED_READ, UNDECLARED_HOST_READ, MISSING_EDGE)


class Entry(NamedTuple):
    """What identifies a violation. The process and the line are left out, as they change easily."""

    target: str
    kind: str
    path: str


def entry_of(violation: Violation) -> Entry:
    return Entry(violation.target, violation.kind, violation.path)


def render(entries: Iterable[Entry]) -> str:
    rows = array(entry._asdict() for entry in sorted(set(entries)))
    return document({"schema": json.dumps(SCHEMA), "violations": rows})


def read(file: str) -> set[Entry]:
    def refuse(problem: str, line: int | None = None) -> FileError:
        return FileError(file, line, f"{problem}; mend it, or delete it and use --write-baseline")

    try:
        content = json.loads(read_text(Probe(), file, limits.IMPORTED_FILE_BYTES))
    except json.JSONDecodeError as error:
        raise refuse(f"is not JSON: {error.msg}", error.lineno) from None
    except (RecursionError, ValueError):
        raise refuse("is not a baseline") from None
    if not isinstance(content, dict) or content.get("schema") != SCHEMA:
        raise refuse(f'is not a baseline that this version reads, which has "schema": "{SCHEMA}"')
    if not isinstance(rows := content.get("violations"), list):
        raise refuse('has no list of "violations"')
    entries = set()
    for number, row in enumerate(rows, 1):
        if not isinstance(row, dict) or not all(isinstance(row.get(key), str) for key in Entry._fields):
            raise refuse(f'entry {number} needs "target", "kind" and "path" as strings')
        if row["kind"] not in _KINDS:
            raise refuse(f"the kind of entry {number} is none of {', '.join(_KINDS)}")
        entries.add(Entry(row["target"], row["kind"], row["path"]))
    return entries


def apply(report: Report, known: set[Entry], removed: Container[str] = ()) -> None:
    """Move known violations to `baselined`, and note the entries that have gone as `stale`.

    `removed` names targets that the project no longer has.
    """
    found = report.violations
    report.violations = [violation for violation in found if entry_of(violation) not in known]
    report.baselined = [violation for violation in found if entry_of(violation) in known]
    report.stale = [Violation(*entry, "", "") for entry in sorted(_gone(report, known, removed))]


def updated(report: Report, known: set[Entry], removed: Container[str] = ()) -> set[Entry]:
    """All of the report's violations, and the known ones that this audit could not have seen."""
    return _seen(report) | (known - _gone(report, known, removed))


def _seen(report: Report) -> set[Entry]:
    return set(map(entry_of, report.violations + report.baselined))


def _gone(report: Report, known: set[Entry], removed: Container[str]) -> set[Entry]:
    """The known entries that no longer occur. Only a sandboxed run that finished can show that."""
    audited = {
        t.name for t in report.targets if t.status not in ("failed", "skipped", "ran-remote", "ran-outside")
    }
    return {entry for entry in known - _seen(report) if entry.target in audited or entry.target in removed}
