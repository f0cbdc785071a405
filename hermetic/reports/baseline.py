"""The baseline: violations and differences that a project accepts for now, so that only new ones fail."""

import json
import os
from collections.abc import Container, Iterable
from typing import NamedTuple

from hermetic import limits
from hermetic.errors import FileError
from hermetic.probe import Probe
from hermetic.report import (
    MISSING_EDGE,
    NOT_REPRODUCIBLE,
    UNDECLARED_HOST_READ,
    UNDECLARED_READ,
    Mismatch,
    Report,
    Violation,
)
from hermetic.reports.json_report import array, document
from hermetic.reproduce.axes import Axis
from hermetic.reproduce.difference import is_unpaired
from hermetic.source import read_text

SCHEMA = "hermetic.baseline/v1"

# What `verify` finds has a list of its own, which a release that does not know these kinds passes over.
_DIFFERENCES = (NOT_REPRODUCIBLE, *(axis.value for axis in Axis))
_LISTS = {"violations": (UNDECLARED_READ, UNDECLARED_HOST_READ, MISSING_EDGE), "differences": _DIFFERENCES}


class Entry(NamedTuple):
    """What identifies a violation. The process and the line are left out, as they change easily."""

    target: str
    kind: str
    path: str


def entry_of(violation: Violation) -> Entry:
    return Entry(violation.target, violation.kind, violation.path)


def render(entries: Iterable[Entry]) -> str:
    ordered, members = sorted(set(entries)), {"schema": json.dumps(SCHEMA), "violations": array(())}
    for name, kinds in _LISTS.items():
        if rows := [entry._asdict() for entry in ordered if entry.kind in kinds]:
            members[name] = array(rows)
    return document(members)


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
    entries = set()
    content.setdefault("differences", [])
    for name, kinds in _LISTS.items():
        if not isinstance(rows := content.get(name), list):
            raise refuse(f'has no list of "{name}"')
        for number, row in enumerate(rows, 1):
            if not isinstance(row, dict) or not all(isinstance(row.get(key), str) for key in Entry._fields):
                raise refuse(f'entry {number} of "{name}" needs "target", "kind" and "path" as strings')
            if row["kind"] not in kinds:
                raise refuse(f'the kind of entry {number} of "{name}" is none of {", ".join(kinds)}')
            entries.add(Entry(row["target"], row["kind"], row["path"]))
    return entries


def apply(report: Report, known: set[Entry], removed: Container[str] = (), reran: bool = False) -> None:
    """Move what is known to `baselined`, and note the entries that have gone as `stale`.

    `removed` names targets that the project no longer has. `reran` says that `verify` passed nothing over.
    """
    excuses = _excuses(report, known)
    report.baselined = [each for each in _found(report) if each in excuses]
    report.violations = [each for each in report.violations if each not in excuses]
    report.findings = [each for each in report.findings if each not in excuses]
    report.mismatches = [each for each in report.mismatches if _as_violation(each) not in excuses]
    gone = _gone(report, known - {*excuses.values()}, removed, reran)
    report.stale = [Violation(*entry, "", "") for entry in sorted(gone)]


def updated(
    report: Report, known: set[Entry], removed: Container[str] = (), reran: bool = False
) -> set[Entry]:
    """An entry for all that the report has found, and those that this command could not have seen."""
    excuses = _excuses(report, known)
    seen = {excuses.get(each) or entry_of(each) for each in _found(report)}
    return seen | (known - _gone(report, known, removed, reran))


def _found(report: Report) -> list[Violation]:
    """All that a baseline can accept."""
    dependences = (each for each in report.findings if each.is_dependence)
    mismatches = map(_as_violation, report.mismatches)
    return [*dict.fromkeys([*report.violations, *dependences, *mismatches, *report.baselined])]


def _as_violation(mismatch: Mismatch) -> Violation:
    path = "*" if is_unpaired(mismatch) else mismatch.path
    return Violation(mismatch.target, NOT_REPRODUCIBLE, path, "", mismatch.cause, is_generated=True)


def _excuses(report: Report, known: set[Entry]) -> dict[Violation, Entry]:
    """The entry that excuses each known violation.

    Another build folder or configuration moves targets and generated files, but keeps their last names. So an
    entry that no violation spells out may excuse one whose files have moved. It never excuses two.
    """
    found = _found(report)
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
    is_generated = violation.is_generated or violation.is_dependence
    return is_same_step and (old == new or is_generated or not os.path.lexists(old))


def _shared_end(one: str, other: str) -> int:
    pairs = zip(reversed(one.split("/")), reversed(other.split("/")), strict=False)
    return sum(left == right for left, right in pairs)


def _gone(report: Report, unseen: set[Entry], removed: Container[str], reran: bool) -> set[Entry]:
    """The entries whose violation would have been seen. Only a sandboxed run that finished can show that."""
    audited = {
        t.name for t in report.targets if t.status not in ("failed", "skipped", "ran-remote", "ran-outside")
    }
    passed = {target.name for target in report.targets if reran and target.verified}
    return {
        entry
        for entry in unseen
        if entry.target in removed or entry.target in (passed if entry.kind in _DIFFERENCES else audited)
    }
