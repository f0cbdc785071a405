"""`gc` bounds the store, and several builds and `gc` can use one store at once."""

import pytest

from tests.engine.caching.projects import assert_clean, cached, define, objects, printed, remove, target
from tests.sandbox import processes
from tests.sandbox.barrier import BARRIER, Held, build_through
from tests.store.sample import write_sample
from tests.workspace import Workspace

MIB = 1 << 20
HEAVY = f"yes $HERMETIC_TARGET | head -c {MIB // 2}"  # 1 MiB in the store: as a blob, and in its folder


def size_of(store):
    return sum(file.lstat().st_size for file in store.rglob("*") if not file.is_dir())


def still_cached(ws, *args):
    return {name for name, status in ws.build("--plan", *args).statuses.items() if status != "skipped"}


def test_it_keeps_all_that_a_record_leads_to(ws):
    for word in ("one", "two"):
        write_sample(ws, word)
        ws.build()
    ws.hermetic("gc")
    remove(ws / ".hermetic/build/cache")
    for word in ("one", "two"):
        expected = write_sample(ws, word)
        assert "a log line" in cached(ws).stderr
        assert ws.output("t/out") == expected
    assert_clean(ws)


def test_it_sweeps_what_no_record_leads_to(ws):
    write_sample(ws)
    ws.build()
    remove(ws / ".hermetic/build/target")
    remove(ws / "hermetic-out")
    ws.hermetic("gc")
    for kind in ("cas/blob", "cas/tree", "build/trace", "build/cache"):
        assert objects(ws / ".hermetic", kind) == []


def test_it_keeps_the_latest_output_of_an_uncached_target_and_not_all_of_them(ws):
    define(ws, t=target("od -An -N16 -tx8 /dev/urandom", cache=False))
    latest = [printed(ws) for _ in range(4)][-1]
    ws.hermetic("gc")
    assert ws.output("t/out") == latest
    assert len(objects(ws / ".hermetic", "build/cache")) < 4


@pytest.mark.parametrize("reuse", [["//a"], ["//a", "-c", "any=key"]], ids=["a no-op", "a hit"])
def test_max_size_evicts_the_least_recently_used(ws, reuse):
    define(ws, a=target(HEAVY), b=target(HEAVY), c=target(HEAVY))
    for name in ("//a", "//b", "//c"):
        ws.build(name)
    cached(ws, *reuse)
    for limit, kept in [(3.5, {"//a", "//b", "//c"}), (2.5, {"//a", "//c"}), (1.5, {"//a"}), (0.5, set())]:
        ws.hermetic("gc", "--max-size", f"{limit}M")
        assert size_of(ws / ".hermetic") <= limit * MIB
        assert still_cached(ws) == kept
    assert_clean(ws)
    assert ws.build().ran == {"//a", "//b", "//c"}


def test_max_size_evicts_an_older_version_before_the_current_one(ws):
    define(ws, t=target(f"cat in; {HEAVY}", "in"))
    for word in ("first", "second", "first"):
        ws.write("in", word)
        ws.build()
    ws.hermetic("gc", "--max-size", "1.5M")
    cached(ws)
    ws.write("in", "second")
    assert ws.build().ran == {"//t"}


def test_a_blob_stays_while_any_kept_result_holds_it(ws):
    shared = f'head -c {MIB // 2} /dev/zero; touch "$HERMETIC_OUT/${{HERMETIC_TARGET#//}}"'
    define(ws, a=target(shared), b=target(shared))
    for name in ("//a", "//b"):
        ws.build(name)
    ws.hermetic("gc", "--max-size", "1.3M")
    remove(ws / ".hermetic/build/cache")
    assert ws.build().ran == {"//a"}


@pytest.mark.parametrize("size", ["-1", "lots", "1X", "1e9", ""])
def test_a_bad_size_is_refused_and_evicts_nothing(ws, size):
    define(ws, t=target("true"))
    ws.build()
    assert "not a size" in ws.hermetic("gc", f"--max-size={size}", code=2).stderr
    cached(ws)


def test_it_removes_the_sandbox_of_a_killed_build(ws):
    define(ws, t=target(f"{HEAVY}; {BARRIER}"))
    with Held(ws) as build:
        family = processes.family(build.pid)
    assert processes.survivors(family) == []
    assert size_of(ws / ".hermetic") >= MIB // 2
    assert "orphaned sandboxes removed: 1" in ws.hermetic("gc").stdout
    assert size_of(ws / ".hermetic") < 10_000


@pytest.mark.parametrize("older", [[], ["//early", "//late"]], ids=["new results", "old results"])
def test_it_is_safe_beside_a_running_build(ws, older):
    run = f"early=$(hermetic need //early); echo half; {BARRIER}; cat $early/out $(hermetic need //late)/out"
    define(ws, early=target("echo early"), late=target("echo late"), t=target(run))
    if older:
        ws.build(*older)
    with Held(ws, "//t") as build:
        assert "running builds spared: 1" in ws.hermetic("gc", "--max-size", "0").stdout
        assert_clean(ws)
        build.finish()
    assert ws.output("t/out") == "half\nearly\nlate\n"
    assert_clean(ws)


def test_a_hit_that_it_evicts_under_a_running_build_is_still_delivered(ws):
    hits = {"full": target("echo full"), "empty": {"run": "true"}}
    define(ws, **hits, t=target(BARRIER))
    ws.build("//full", "//empty")
    with Held(ws) as build:
        ws.hermetic("gc", "--max-size", "0")
        build.finish()
    assert ws.output("full/out") == "full\n"
    assert list((ws / "hermetic-out/empty").iterdir()) == []
    assert_clean(ws)


def test_two_builds_of_one_target_both_keep_their_results(tmp_path):
    here, there = (Workspace(tmp_path / name) for name in ("here", "there"))
    store = ("--store", tmp_path / "store")
    for ws in (here, there):
        ws.write("in", ws.root.name)
        define(ws, t=target(f"cat in; {BARRIER}", "in"))
    with Held(here, *store) as first, Held(there, *store) as second:
        first.finish()
        second.finish()
    for ws, other in ((here, there), (there, here)):
        assert ws.output("t/out") == ws.root.name
        ws.write("in", other.root.name)
        assert not build_through(ws, *store).ran
        assert ws.output("t/out") == other.root.name


def test_a_build_keeps_reading_a_tree_that_another_makes_again(ws):
    define(ws, a=target("echo same"), t=target(f"exec <$(hermetic need //a)/out; {BARRIER}; cat"))
    with Held(ws) as build:
        ws.build("//a", "--no-cache")
        assert "changed" not in build.finish().stderr
    assert ws.output("t/out") == "same\n"


def test_many_builds_and_collections_race_on_one_store(tmp_path):
    store = ("--store", tmp_path / "store")
    checkouts = [Workspace(tmp_path / name) for name in "abc"]
    for words in (("one", "one", "two"), ("two", "one", "two")):
        expected = list(map(write_sample, checkouts, words))
        builds = [(ws, ws.start("build", *store)) for ws in (*checkouts, checkouts[0])]
        while any(process.poll() is None for _, process in builds):
            checkouts[0].hermetic("gc", *store)
        for ws, process in builds:
            ws.finish(process)
        assert [ws.output("t/out") for ws in checkouts] == expected
    assert_clean(checkouts[0], *store)
