"""Results that a record has no room for are found through the index."""

import pytest

from hermetic.probe import Probe, digest_of
from hermetic.store import records
from hermetic.store.objects import Store
from hermetic.store.step_traces import StepTrace
from tests.engine.caching.projects import assert_clean, cached, define, target

NOTHING = digest_of(b"")


def content(version):
    return f"r644:{digest_of(str(version).encode())}"


@pytest.fixture
def store(tmp_path):
    store = Store(str(tmp_path / "store"), Probe())
    store.open()
    yield store
    store.close()


def add(store, facts, is_verified=False):
    name = store.put_trace(StepTrace(facts, {}, [], NOTHING, NOTHING, [], [], "pp", ["", ""]))
    store.update("step", lambda record: record.promote(name, None))
    if is_verified:
        store.update("step", lambda record: record.mark_verified(name))
    return name


def test_a_lookup_among_hundreds_asks_each_question_once(store):
    names = [add(store, {"/in": content(version)}) for version in range(200)]
    assert len(store.record("step").shallow) == records.CAP
    asked = []
    found = store.older_steps("step", lambda key, _: asked.append(key) or content(17))
    assert (list(found), asked) == ([names[17]], ["/in"])


def test_results_that_read_other_files_are_found_too(store):
    names = [add(store, {f"/board{number}": content(number)}) for number in range(40)]
    found = store.older_steps("step", lambda key, _: content(3) if key == "/board3" else "")
    assert list(found) == [names[3]]


def test_a_result_comes_back_with_its_mark_and_a_rejected_one_does_not(store):
    good, bad, *_ = [add(store, {"/in": content(version)}, is_verified=True) for version in range(12)]
    store.update("step", lambda record: record.promote(good, None))
    store.update("step", lambda record: record.reject(bad))
    assert good in store.record("step").verified
    assert {good, bad}.isdisjoint(row.trace for row in store.older("step"))


def test_targets_find_old_results_by_file_dependency_and_config_also_after_gc(ws):
    define(
        ws,
        a=target("cat in", "in"),
        b=target("cat $(hermetic need //a)/out"),
        c=target("hermetic config-get board"),
    )

    def version(number):
        ws.write("in", str(number))
        return "-c", f"board={number}"

    for number in range(records.CAP + 3):
        ws.build(*version(number))
    ws.hermetic("gc")
    for number in (1, 0):
        cached(ws, *version(number))
        assert ws.output("b/out") == ws.output("c/out").strip() == str(number)
    assert_clean(ws)
