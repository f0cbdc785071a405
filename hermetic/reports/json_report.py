"""The hermetic.report/v1 document that --json prints."""

import json
from collections.abc import Iterable

from hermetic.errors import Exit
from hermetic.report import Report, TargetResult

SCHEMA = "hermetic.report/v1"


def render(report: Report) -> str:
    """ASCII, with one entry a line: json's own indenting is several times slower."""
    members = {
        "schema": json.dumps(SCHEMA),
        "ok": json.dumps(report.exit_status == Exit.OK),
        "error": json.dumps(report.error),
        "targets": array(map(_target, report.targets)),
        "violations": array(entry._asdict() for entry in report.violations),
        "findings": array(entry._asdict() for entry in report.findings),
        "mismatches": array(entry._asdict() for entry in report.mismatches),
        "baselined": array(entry._asdict() for entry in report.baselined),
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


def document(members: dict[str, str]) -> str:
    """An object whose values are JSON already."""
    return "{\n" + ",\n".join(f'  "{key}": {value}' for key, value in members.items()) + "\n}\n"


def array(entries: Iterable[object]) -> str:
    """A top-level member's value, with one entry a line."""
    lines = ",\n    ".join(map(json.JSONEncoder(check_circular=False).encode, entries))
    return f"[\n    {lines}\n  ]" if lines else "[]"
