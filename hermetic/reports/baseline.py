"""The baseline: violations that a project has accepted for now, so that only new ones fail it."""

import json
import os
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
    found, excuses = report.violations, _excuses(report, known)
    report.violations = [violation for violation in found if violation not in excuses]
    report.baselined = [violation for violation in found if violation in excuses]
    gone = _gone(report, known - {*excuses.values()}, removed)
    report.stale = [Violation(*entry, "", "") for entry in sorted(gone)]


def updated(report: Report, known: set[Entry], removed: Container[str] = ()) -> set[Entry]:
    """An entry for each of the report's violations, and those that this audit could not have seen."""
    excuses = _excuses(report, known)
    seen = {excuses.get(each) or entry_of(each) for each in report.violations + report.baselined}
    return seen | (known - _gone(report, known, removed))


def _excuses(report: Report, known: set[Entry]) -> dict[Violation, Entry]:
    """The entry that excuses each known violation.

    Another build folder or configuration moves targets and generated files, but keeps their last names. So an
    entry that no violation spells out may excuse one whose files have moved. It never excuses two.
    """
    found = report.violations + report.baselined
    excuses = {violation: entry_of(violation) for violation in found if entry_of(violation) in known}
    spare: dict[Entry, list[Entry]] = {}
    for entry in sorted(known - {*excuses.values()}):
        spare.setdefault(_last_names(entry), []).append(entry)
    built = {target.name for target in report.targets}
    for violation in found:
        entries = [] if violation in excuses else spare.get(_last_names(entry_of(violation)), [])
        if moved := [entry for entry in entries if _has_moved(entry, violation, report, built)]:
            excuses[violation] = max(moved, key=lambda entry: _shared_end(entry.target, violation.target))
            entries.remove(excuses[violation])
    return excuses


def _last_names(entry: Entry) -> Entry:
    """Whether a file is the host's or the project's depends on the root, which a build folder can move."""
    kind = UNDECLARED_READ if entry.kind == UNDECLARED_HOST_READ else entry.kind
    return Entry(os.path.basename(entry.target), kind, os.path.basename(entry.path))


def _has_moved(entry: Entry, violation: Violation, report: Report, built: set[str]) -> bool:
    old, new = (os.path.join(report.root, path) for path in (entry.path, violation.path))
    if report.format == "manifest":  # its names are the same in every profile
        return entry.target == violation.target and old == new
    is_same_step = entry.target == violation.target or entry.target not in built
    return is_same_step and (old == new or violation.is_generated or not os.path.lexists(old))


def _shared_end(one: str, other: str) -> int:
    pairs = zip(reversed(one.split("/")), reversed(other.split("/")), strict=False)
    return sum(left == right for left, right in pairs)


def _gone(report: Report, unseen: set[Entry], removed: Container[str]) -> set[Entry]:
    """The entries whose violation would have been seen. Only a sandboxed run that finished can show that."""
    audited = {
        t.name for t in report.targets if t.status not in ("failed", "skipped", "ran-remote", "ran-outside")
    }
    return {entry for entry in unseen if entry.target in audited or entry.target in removed}
