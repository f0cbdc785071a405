"""The report that a request would get if it were made again, with the notes that it rests on."""

import marshal
import os
from typing import Any, NamedTuple

from hermetic import __version__
from hermetic.noop import notes, shelf
from hermetic.options import Options
from hermetic.probe import digest_of
from hermetic.report import Report, TargetResult, Violation


def request_key(options: Options) -> str:
    return digest_of(ascii((__version__, options)).encode())


def as_hit(result: TargetResult) -> TargetResult:
    """What a build that has nothing to do would say of the target."""
    if result.status == "deep-hit" and not result.started:
        return result
    if result.status == "skipped":
        return result._replace(started=0.0, seconds=0.0)
    return result._replace(status="deep-hit", reasons=(), started=0.0, seconds=0.0)


def take(noted: dict[str, Any], report: Report, repeats: bool) -> dict[str, Any]:
    """Unless it `repeats`, some target would run again although the notes hold."""
    account = (
        (report.root, report.file, report.format, report.mode, 0.0, report.requested),
        list(map(tuple, report.violations)),
        list(map(tuple, report.findings)),
        report.warnings,
    )
    rows = marshal.dumps([tuple(as_hit(target)) for target in report.targets])
    return {
        "id": os.urandom(16),
        "notes": noted,
        "repeats": repeats,
        "report": marshal.dumps(account),
        "rows": rows,
    }


class Snapshot(NamedTuple):
    store: str
    request: str
    saved: dict[str, Any]

    def rows(self) -> list[TargetResult]:
        return list(map(TargetResult._make, marshal.loads(self.saved["rows"])))

    def report(self) -> Report:
        head, violations, findings, warnings = marshal.loads(self.saved["report"])
        report = Report(*head)
        report.targets = self.rows()
        report.violations = list(map(Violation._make, violations))
        report.findings = list(map(Violation._make, findings))
        report.warnings = warnings
        return report


def likely_stores(options: Options) -> list[str]:
    start = options.root or (os.path.dirname(options.file) if options.file else options.cwd)
    return [options.store] if options.store else notes.stores_above(start)


def find(options: Options) -> Snapshot | None:
    """The last one taken for this request, whether or not it still holds."""
    request = request_key(options)
    for store in likely_stores(options):
        if saved := shelf.take(store, request):
            return Snapshot(store, request, saved)
    return None
