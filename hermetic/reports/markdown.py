"""The report for the summary page of a GitHub Actions job.

Users' text goes only into `<pre>` blocks, escaped, where neither Markdown nor HTML is read.
"""

from html import escape

from hermetic.errors import Exit
from hermetic.report import Report, printable
from hermetic.reports import wording
from hermetic.reports.problems import problems

_MOST_BYTES = 500_000  # GitHub drops a step's summary beyond 1 MiB, and a step may run two commands


def render(report: Report) -> str:
    verdict = "passed" if report.exit_status == Exit.OK else "failed"
    parts = [f"### hermetic {verdict}", wording.counts(report)]
    notices = [
        ("error", report.error),
        *(("warning", warning) for warning in report.warnings),
        *(("stale baseline entry", f"{old.target}: {wording.described(old)}") for old in report.stale),
    ]
    texts = [f"{label}: {text}" for label, text in notices[:1] if text]
    texts += (f"{each.file}:{each.line}: {each.message}" for each in problems(report, failures_first=True))
    texts += (f"{label}: {text}" for label, text in notices[1:])
    room = _MOST_BYTES
    for shown, text in enumerate(texts):
        block = "<pre>{}</pre>".format(escape(printable(text, keep="\n\t")))
        if (room := room - len(block.encode())) < 0:
            parts.append(f"{len(texts) - shown:,} more are left out. The job's log has them all.")
            break
        parts.append(block)
    return "".join(f"{part}\n\n" for part in parts)
