"""The report that a request would get if it were made again, with the notes that it rests on."""

import marshal
import os
from typing import Any, NamedTuple

from hermetic import __version__
from hermetic.noop import notes
from hermetic.options import Options
from hermetic.probe import Probe, digest_of
from hermetic.report import Report, TargetResult, Violation
from hermetic.store import memo


def request_key(options: Options) -> str:
    return digest_of(ascii((__version__, options)).encode())


def as_hit(result: TargetResult) -> TargetResult:
    """What a build that has nothing to do would say of the target."""
    if result.status == "skipped":
        return result._replace(started=0.0, seconds=0.0)
    return result._replace(status="deep-hit", reasons=(), started=0.0, seconds=0.0)


def take(probe: Probe, report: Report) -> dict[str, Any]:
    account = (
        (report.root, report.file, report.format, report.mode, 0.0, report.requested),
        [tuple(as_hit(target)) for target in report.targets],
        list(map(tuple, report.violations)),
        list(map(tuple, report.findings)),
        report.warnings,
    )
    return {"id": os.urandom(16), "notes": notes.taken_by(probe), "report": marshal.dumps(account)}


class Snapshot(NamedTuple):
    store: str
    request: str
    saved: dict[str, Any]

    def report(self) -> Report:
        head, targets, violations, findings, warnings = marshal.loads(self.saved["report"])
        report = Report(*head)
        report.targets = list(map(TargetResult._make, targets))
        report.violations = list(map(Violation._make, violations))
        report.findings = list(map(Violation._make, findings))
        report.warnings = warnings
        return report


def find(options: Options) -> Snapshot | None:
    """The last one taken for this request, whether or not it still holds."""
    request = request_key(options)
    start = options.root or (os.path.dirname(options.file) if options.file else options.cwd)
    for store in [options.store] if options.store else notes.stores_above(start):
        if saved := memo.load(memo.path_of(store, f"noop/{request}")):
            return Snapshot(store, request, saved)
    return None


def replay(options: Options) -> Report | None:
    snapshot = find(options)
    if snapshot is None or not notes.still_hold(snapshot.saved["notes"]):
        return None
    notes.mark_used(snapshot.store, snapshot.request)
    return snapshot.report()
