"""The end of a command: the summary on standard error, and the JSON document on standard output."""

import contextlib
import sys

from hermetic.report import Report
from hermetic.reports import text
from hermetic.reports.terminal import wants_colour


def emit(report: Report, as_json: bool) -> int:
    """Returns the exit status."""
    with contextlib.suppress(OSError):
        sys.stderr.write(text.summary(report, wants_colour(sys.stderr)))
        sys.stderr.flush()
    if as_json:
        emit_json(report)
    return report.exit_status


def emit_json(report: Report) -> None:
    from hermetic.reports import json_report

    with contextlib.suppress(BrokenPipeError):
        sys.stdout.write(json_report.render(report))
        sys.stdout.flush()
