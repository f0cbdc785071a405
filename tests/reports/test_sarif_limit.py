import json

from hermetic.report import UNUSED_INPUT
from hermetic.reports import sarif
from tests.reports.reports import report, target, violation


def test_results_beyond_githubs_limit_are_left_out_least_important_first_and_counted():
    flood = [violation("//flood", f"d/{number}") for number in range(25_001)]
    built = report(
        target("//flood"),
        target("//quiet"),
        violations=[*flood, violation("//quiet", "a.h")],
        findings=[violation("//quiet", "unread", UNUSED_INPUT)],
    )
    (run,) = json.loads(sarif.render(built))["runs"]
    assert len(run["results"]) == 25_000
    assert {"target": "//quiet", "path": "a.h"} in [result["properties"] for result in run["results"]]
    (note,) = run["invocations"][0]["toolExecutionNotifications"]
    assert "3 were left out: 2 undeclared-read, 1 unused-input" in note["message"]["text"]
