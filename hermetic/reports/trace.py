"""The Trace Event format, which Perfetto and chrome://tracing open: one complete event for each step."""

import heapq
import json

from hermetic.report import Report, printable
from hermetic.reports import json_report
from hermetic.reports.critical_path import critical_path


def render(report: Report) -> str:
    critical = set(critical_path(report))
    busy: list[tuple[int, int]] = []  # when each lane is free again
    free: list[int] = []
    events = []
    steps = (target for target in report.targets if target.is_run and target.status != "skipped")
    for step in sorted(steps, key=lambda step: (step.started, step.seconds)):
        start, length = round(step.started * 1e6), round(step.seconds * 1e6)
        # The events of one thread must not overlap, so each takes the first lane that is free.
        while busy and busy[0][0] <= start:
            heapq.heappush(free, heapq.heappop(busy)[1])
        lane = heapq.heappop(free) if free else len(busy) + 1
        heapq.heappush(busy, (start + length, lane))
        reasons = [printable(reason) for reason in step.reasons]
        about = {"status": step.status, "reasons": reasons, "critical": step.name in critical}
        event = {"name": printable(step.name), "cat": step.status, "ph": "X", "ts": start, "dur": length}
        events.append(event | {"pid": 1, "tid": lane, "args": about})
    return json_report.document(
        {"displayTimeUnit": json.dumps("ms"), "traceEvents": json_report.array(events)}
    )
