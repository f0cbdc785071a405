import json

from hermetic.reports import trace
from hermetic.reports.critical_path import critical_path
from tests.reports.reports import hostile, large, report, target


def test_each_step_is_one_event_and_none_overlaps_another_in_its_lane():
    built = report(
        target("a", seconds=2),
        target("b", started=1, seconds=2),
        target("all", deps=("a", "b"), is_run=False),
        target("c", started=3, seconds=0.5, deps=("all",)),
        target("never", "skipped"),
    )
    events = json.loads(trace.render(built))["traceEvents"]
    rows = [(each["name"], each["ph"], each["ts"], each["dur"], each["tid"]) for each in events]
    assert rows == [("a", "X", 0, 2e6, 1), ("b", "X", 1e6, 2e6, 2), ("c", "X", 3e6, 5e5, 1)]
    assert len(json.loads(trace.render(hostile()))["traceEvents"]) == 1


def test_the_critical_path_is_the_longest_chain_and_not_the_slowest_step():
    built = report(
        target("app", deps=("all", "hit"), started=4, seconds=1),
        target("all", deps=("second", "slowest"), is_run=False),
        target("slowest", seconds=3),
        target("second", deps=("first",), started=2, seconds=2),
        target("first", deps=("hit",), seconds=2),
        target("hit", "deep-hit"),
    )
    assert critical_path(built) == ["first", "second", "all", "app"]
    assert critical_path(report(target("hit", "deep-hit"))) == []


def test_time_spent_waiting_for_a_needed_target_counts_once():
    built = report(
        target("waits", deps=("needed",), seconds=4),
        target("needed", started=0.5, seconds=3),
        target("alone", seconds=5),
    )
    assert critical_path(built) == ["alone"]


def test_a_long_chain_and_a_cycle_both_end():
    assert len(critical_path(large("chain"))) == 4999
    cycle = report(target("a", deps=("b",), seconds=1), target("b", deps=("a",), started=1, seconds=1))
    assert set(critical_path(cycle)) <= {"a", "b"}
