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
        "targets": _array(map(_target, report.targets)),
        "violations": _array(entry._asdict() for entry in report.violations),
        "findings": _array(entry._asdict() for entry in report.findings),
        "mismatches": _array(entry._asdict() for entry in report.mismatches),
        "baselined": _array(entry._asdict() for entry in report.baselined),
        "stale": _array({"target": old.target, "kind": old.kind, "path": old.path} for old in report.stale),
        "warnings": _array(report.warnings),
    }
    return "{\n" + ",\n".join(f'  "{key}": {value}' for key, value in members.items()) + "\n}\n"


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
    }


def _array(entries: Iterable[object]) -> str:
    lines = ",\n    ".join(map(json.JSONEncoder(check_circular=False).encode, entries))
    return f"[\n    {lines}\n  ]" if lines else "[]"
