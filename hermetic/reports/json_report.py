"""The hermetic.report/v1 document that --json prints."""

import json
from collections.abc import Iterable, Iterator

from hermetic.errors import Exit
from hermetic.report import Report, TargetResult, Violation
from hermetic.reports.causes import by_cause
from hermetic.reports.wording import relative

SCHEMA = "hermetic.report/v1"


def render(report: Report) -> str:
    """ASCII, with one entry a line: json's own indenting is several times slower."""
    members = {
        "schema": json.dumps(SCHEMA),
        "ok": json.dumps(report.exit_status == Exit.OK),
        "error": json.dumps(report.error),
        "targets": array(map(_target, report.targets)),
        "violations": array(map(_violation, report.violations)),
        "causes": array(_causes(report)),
        "findings": array(map(_violation, report.findings)),
        "mismatches": array(entry._asdict() for entry in report.mismatches),
        "baselined": array(map(_violation, report.baselined)),
        "stale": array({"target": old.target, "kind": old.kind, "path": old.path} for old in report.stale),
        "warnings": array(report.warnings),
    }
    return document(members)


def _target(result: TargetResult) -> dict[str, object]:
    return {
        "name": result.name,
        "status": result.status,
        "tree": result.tree,
        "path": result.path,
        "seconds": round(result.seconds, 3),
        "reasons": result.reasons,
        "verified": result.verified,
        "error": result.error,
        "kept": result.kept,
    }


def _violation(entry: Violation) -> dict[str, object]:
    return {key: getattr(entry, key) for key in ("target", "kind", "path", "process", "fix")}


def _causes(report: Report) -> Iterator[dict[str, object]]:
    numbers = {entry: number for number, entry in enumerate(report.violations)}
    patched = {*report.patched}
    for cause in by_cause(report, report.violations):
        mentions = sorted(
            {(entry.named_in, entry.line, entry.path) for entry in cause.violations if entry.line}
        )
        yield {
            "kind": cause.violations[0].kind,
            "subject": cause.subject,
            "file": relative(cause.file, report.root),
            "line": cause.line,
            "fix": cause.fix,
            "patched": patched.issuperset(cause.violations),
            "violations": [numbers[entry] for entry in cause.violations],
            "mentions": [
                {"path": path, "file": relative(file, report.root), "line": line}
                for file, line, path in mentions
            ],
        }


def document(members: dict[str, str]) -> str:
    """An object whose values are JSON already."""
    return "{\n" + ",\n".join(f'  "{key}": {value}' for key, value in members.items()) + "\n}\n"


def array(entries: Iterable[object]) -> str:
    """A top-level member's value, with one entry a line."""
    lines = ",\n    ".join(map(json.JSONEncoder(check_circular=False).encode, entries))
    return f"[\n    {lines}\n  ]" if lines else "[]"
