"""The no-op path: answer a repeated request from a snapshot, with no graph, no trace and no heavy import.

A snapshot is a build's report, with the stamp of every path that its probe looked at, in the project, the
toolchain and the store. While none of them has changed, the same build would decide the same way.
"""

import contextlib
import os
import stat
from collections.abc import Iterator
from typing import Any

from hermetic import __version__
from hermetic.graph import STORE_FOLDER
from hermetic.options import Options
from hermetic.probe import Probe, digest_of
from hermetic.report import Report, TargetResult, Violation
from hermetic.store import memo


def request_key(options: Options) -> str:
    return digest_of(ascii((__version__, options)).encode())


def _hashed(value: str | None) -> str | None:
    """A passed variable may be a secret."""
    return None if value is None else digest_of(os.fsencode(value))


def snapshot(probe: Probe, report: Report) -> dict[str, Any]:
    absent, folders, stamped = [], [], {}
    for path, status in probe.statuses.items():
        if status is None:
            absent.append(path)
        elif stat.S_ISDIR(status.st_mode) and path not in probe.listings:
            folders.append(path)  # only passed through: what else it holds is of no account
        else:
            stamped[path] = (status.st_ctime_ns, status.st_ino, status.st_size, status.st_mode)
    hits = (
        target if target.status == "skipped" else target._replace(status="deep-hit", reasons=())
        for target in report.targets
    )
    return {
        "environment": {name: _hashed(value) for name, value in probe.environment.items()},
        "absent": absent,
        "folders": folders,
        "stamped": stamped,
        "report": (report.root, report.file, report.format, report.mode, 0.0, report.requested),
        "targets": [tuple(target._replace(started=0.0, seconds=0.0)) for target in hits],
        "violations": list(map(tuple, report.violations)),
        "findings": list(map(tuple, report.findings)),
        "warnings": report.warnings,
    }


def replay(options: Options) -> Report | None:
    key = request_key(options)
    for store in _likely_stores(options):
        saved = memo.load(memo.path_of(store, f"noop/{key}"))
        if saved and _still_holds(saved):
            with contextlib.suppress(OSError):
                os.utime(memo.path_of(store, f"used/{key}"))
            report = Report(*saved["report"])
            report.targets = list(map(TargetResult._make, saved["targets"]))
            report.violations = list(map(Violation._make, saved["violations"]))
            report.findings = list(map(Violation._make, saved["findings"]))
            report.warnings = saved["warnings"]
            return report
    return None


def _likely_stores(options: Options) -> Iterator[str]:
    """Only the front end knows the root. But a snapshot vouches for itself, wherever it is found."""
    if options.store:
        yield options.store
        return
    folder = options.root or (os.path.dirname(options.file) if options.file else options.cwd)
    while True:
        yield f"{folder}/{STORE_FOLDER}"
        if folder == "/":
            return
        folder = os.path.dirname(folder)


def _still_holds(saved: dict[str, Any]) -> bool:
    if any(_hashed(os.environ.get(name)) != value for name, value in saved["environment"].items()):
        return False
    lstat = os.lstat
    try:
        for path, expected in saved["stamped"].items():
            status = lstat(path)
            if (status.st_ctime_ns, status.st_ino, status.st_size, status.st_mode) != expected:
                return False
        if not all(stat.S_ISDIR(lstat(path).st_mode) for path in saved["folders"]):
            return False
    except OSError:
        return False
    return not any(map(os.path.lexists, saved["absent"]))
