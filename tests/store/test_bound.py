"""A store keeps to its size by itself, holds each byte once, and can belong to a group."""

import json
import os
import stat
import subprocess

import pytest

from tests.engine.caching.projects import assert_clean, cached, define, objects, raw, remove, target
from tests.sandbox.barrier import BARRIER, Held
from tests.server.servers import serving
from tests.workspace import HERMETIC, Workspace

MIB = 1 << 20
LARGE = 'yes | head -c 5M >"$HERMETIC_OUT/large"'


def du(folder):
    return int(subprocess.check_output(["du", "-sB1", folder]).split()[0])


def versioned(ws, version):
    define(ws, t=target(f"cat in; yes $(cat in) | head -c {MIB // 2}", "in"))
    ws.write("in", f"{version}\n")


def test_builds_keep_it_under_the_limit_and_spare_what_another_checkout_shows(ws, tmp_path):
    idle, store = Workspace(tmp_path / "idle"), tmp_path / "store"
    for each in (ws, idle):
        each.env |= {"HERMETIC_STORE": str(store), "HERMETIC_STORE_MAX_SIZE": "4M"}
    versioned(idle, "release")
    idle.build()
    for version in range(6):
        versioned(ws, version)
        ws.build()
        assert du(store) <= 4 * MIB
    assert idle.output("t/out").startswith("release")
    cached(idle)
    versioned(ws, 4)
    cached(ws)
    versioned(ws, 0)
    assert ws.build().ran == {"//t"}


def test_outputs_that_exceed_the_limit_are_still_delivered_and_kept(ws):
    ws.env["HERMETIC_STORE_MAX_SIZE"] = "1K"
    versioned(ws, "only")
    ws.build()
    assert ws.output("t/out").startswith("only")
    cached(ws, "-c", "another=request")


def test_a_result_that_can_never_fit_does_not_take_the_others_with_it(ws):
    define(ws, small=target("echo small"), big=target("yes | head -c 2M"))
    for name in ("//small", "//big"):
        ws.build(name)
    ws.hermetic("gc", "--max-size", "1M")
    assert ws.build().ran == {"//big"}


def test_a_bad_limit_is_refused_even_by_a_build_with_nothing_to_do(ws):
    define(ws, t=target("true"))
    ws.build(), ws.build()
    said = ws.build(code=2, env={"HERMETIC_STORE_MAX_SIZE": "lots"}).stderr
    assert "HERMETIC_STORE_MAX_SIZE: 'lots' is not a size" in said


@pytest.fixture(params=["off", "on"], ids=["alone", "with a server"])
def either_way(ws, request):
    with serving(ws):
        ws.env["HERMETIC_SERVER"] = request.param
        yield


@pytest.mark.usefixtures("either_way")
def test_no_old_output_lies_in_the_project_under_its_own_name(ws):
    define(ws, t=raw('cp in "$HERMETIC_OUT/a.test.js"; grep -q good in', "in"))
    for text, code in (("good 1", 0), ("bad", 1), ("good 2", 0)):
        ws.write("in", text)
        ws.build(code=code)
    assert [file.read_text() for file in (ws / ".hermetic").rglob("*.test.js")] == ["good 2"]
    ws.hermetic("clean")
    assert not list((ws / ".hermetic").rglob("*.test.js"))
    ws.write("in", "good 1")
    cached(ws)
    assert ws.output("t/a.test.js") == "good 1"


def test_what_a_failed_run_wrote_outlasts_other_builds(ws):
    define(ws, t=raw('echo why >"$HERMETIC_OUT/report"; false'), other=target("true"))
    kept = ws.build("//t", code=1).target("//t")["kept"]
    ws.build("//other")
    ws.hermetic("gc")
    assert (ws / kept / "report").read_text() == "why\n"


def test_a_large_file_is_on_disk_once_and_an_edit_to_it_is_undone(ws):
    define(ws, a=raw(LARGE), b=raw(f'{LARGE}; touch "$HERMETIC_OUT/more"'))
    ws.build()
    assert du(ws / ".hermetic") < 6 * MIB
    assert_clean(ws)
    with (ws / "hermetic-out/a/large").open("r+") as file:
        file.write("edited")
    ws.build()
    assert ws.output("a/large") == ws.output("b/large") == "y\n" * (5 * MIB // 2)
    assert_clean(ws)


def test_a_large_file_is_not_linked_while_another_build_reads_it(ws):
    reader = target(f"exec <$(hermetic need //a)/large; {BARRIER}; wc -c")
    define(ws, a=raw(LARGE), b=raw(f'{LARGE}; touch "$HERMETIC_OUT/more"'), t=reader)
    ws.build("//a")
    with Held(ws, "//t") as build:
        ws.build("//b")
        assert "changed" not in build.finish().stderr
    assert ws.output("t/out") == f"{5 * MIB}\n"


@pytest.mark.parametrize(
    "lost", ["VERSION lock records.lock", "VERSION lock cas", "lock build/tmp build/trace"]
)
def test_what_is_left_of_a_store_is_built_on(ws, lost):
    define(ws, t=target("echo made"))
    ws.build("--store", "elsewhere")
    for name in lost.split():
        remove(ws / "elsewhere" / name)
    ws.build("--store", "elsewhere")
    assert ws.output("t/out") == "made\n"


def test_a_groups_store_is_open_to_it_whatever_the_umask(ws, tmp_path):
    (store := tmp_path / "store").mkdir()
    store.chmod(0o2770)
    define(ws, t=raw('mkdir "$HERMETIC_OUT/in"; echo x >"$HERMETIC_OUT/in/file"'))
    ws.build("--store", store, umask=0o077)
    for path in store.rglob("*"):
        wanted = stat.S_IRWXG if path.is_dir() else stat.S_IRGRP
        assert path.stat().st_mode & wanted == wanted or "noop/reply" in str(path), path


@pytest.mark.skipif(os.geteuid() != 0, reason="it gives the store to another user")
def test_one_member_evicts_what_another_has_built(ws, tmp_path):
    (store := tmp_path / "store").mkdir()
    store.chmod(0o2775)
    define(ws, t=raw('mkdir "$HERMETIC_OUT/in"; echo x >"$HERMETIC_OUT/in/file"'))
    ws.build("--store", store)
    subprocess.run(["chown", "-R", "1234", store], check=True)
    as_member = ["setpriv", "--bounding-set", "-dac_override,-dac_read_search,-fowner"]
    subprocess.run([*as_member, *HERMETIC, "gc", "--store", store, "--max-size", "0"], check=True)
    assert objects(store, "build/cache") == objects(store, "cas/blob") == []
    assert not list((store / "build/tmp").iterdir())


def test_stats_counts_runs_and_hits_and_says_what_was_not_cached(ws):
    def stats():
        return json.loads(ws.hermetic("stats", "--json").stdout)

    define(ws, t=target("echo made"), never=target("true", cache=False))
    assert (stats()["runs"], stats()["bytes"]) == (0, 0)
    seconds = ws.build().target("//t")["seconds"]
    ws.build()
    found = stats()
    assert (found["runs"], found["hits"], found["bytes"]) == (3, 1, du(ws / ".hermetic"))
    assert found["seconds_saved"] == pytest.approx(seconds, abs=0.002)
    assert found["uncached"] == [{"reason": "it has cache = false", "count": 1, "names": ["//never"]}]
    assert "1 because it has cache = false: //never" in ws.hermetic("stats").stdout
    ws.write(".hermetic/build/tally", "hermetic-tally 1\n[")
    assert stats()["runs"] == 0
