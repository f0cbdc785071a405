import hashlib
import os
import socketserver
import subprocess
import threading
from pathlib import Path

import pytest

from hermetic.reproduce import clock
from tests.workspace import HERMETIC

RANDOM = "cat /proc/sys/kernel/random/uuid"


def recipe(ws, run):
    ws.manifest(f"""
        [targets."//a"]
        run = '{run}'
        """)


def blamed(result):
    return {(mismatch["target"], mismatch["path"]) for mismatch in result.report["mismatches"]}


def test_a_reproducible_recipe_is_built_first_and_stays_verified_until_it_changes(ws):
    recipe(ws, "echo same > $HERMETIC_OUT/out")
    result = ws.verify()
    assert result.target("//a")["verified"] and "1 verified" in result.stderr
    later = ws.build()
    assert later.ran == set() and later.target("//a")["verified"]
    recipe(ws, "echo other > $HERMETIC_OUT/out")
    assert not ws.build().target("//a")["verified"]


def test_a_result_is_reported_verified_after_builds_that_had_nothing_to_do(ws):
    recipe(ws, "echo same > $HERMETIC_OUT/out")
    for _ in range(3):
        assert not ws.build().target("//a")["verified"]
    ws.verify()
    assert ws.build().target("//a")["verified"]


def test_only_the_recipe_that_varies_is_blamed(ws):
    ws.manifest(f"""
        [targets."//varies"]
        run = '{RANDOM} > $HERMETIC_OUT/id; echo same > $HERMETIC_OUT/steady'
        [targets."//copies"]
        run = 'cp $(hermetic need //varies)/id $HERMETIC_OUT'
        [targets."//top"]
        deps = ["//copies"]
        run = 'cp $(hermetic need //copies)/id $HERMETIC_OUT'
        """)
    ws.build("//top")
    result = ws.verify("//top", code=4)
    assert blamed(result) == {("//varies", "id")}
    assert [result.target(name)["verified"] for name in ("//varies", "//copies", "//top")] == [
        False,
        True,
        True,
    ]


def test_the_time_to_the_second_is_caught_at_once_and_both_trees_are_kept(ws):
    recipe(ws, "date > $HERMETIC_OUT/when; date +%s > $HERMETIC_OUT/epoch")
    result = ws.verify(code=4)
    assert blamed(result) == {("//a", "when"), ("//a", "epoch")}
    for mismatch in result.report["mismatches"]:
        old, new = (Path(mismatch[tree], mismatch["path"]).read_text() for tree in ("recorded", "rerun"))
        assert f"-{old}+{new}".strip() in mismatch["detail"]
        assert "timestamp" in mismatch["cause"] and mismatch["rerun"] in result.stderr


@pytest.mark.parametrize("count", ["nproc", "getconf _NPROCESSORS_ONLN", "grep -c ^processor /proc/cpuinfo"])
def test_the_number_of_cpus_is_varied(ws, count):
    assert len(os.sched_getaffinity(0)) > 1, "this test needs two CPUs"
    recipe(ws, f"{count} > $HERMETIC_OUT/jobs")
    (mismatch,) = ws.verify(code=4).report["mismatches"]
    assert mismatch["cause"].startswith("the number of CPUs")
    # Built again, it gives the very trace that failed.
    assert ws.build().ran == ws.build().ran == {"//a"}
    ws.verify(code=4)


def test_a_result_that_failed_is_never_served_again(ws):
    ws.write("input", "1")
    ws.manifest(f"""
        [targets."//varies"]
        inputs = ["input"]
        run = '(cat input; {RANDOM}) > $HERMETIC_OUT/id'
        [targets."//copies"]
        deps = ["//varies"]
        run = 'cp $(hermetic need //varies)/id $HERMETIC_OUT'
        """)
    for _ in range(3):
        ws.build("//copies")
    condemned = ws.output("copies/id")
    ws.verify("//copies", code=4)
    assert ws.build("//copies").ran == {"//varies", "//copies"}
    for content in ("2", "1"):
        ws.write("input", content)
        ws.build("//copies")
        assert ws.output("copies/id") != condemned


def test_the_date_alone_is_caught_and_nothing_is_blamed_for_libfaketime(ws):
    ws.write("input")
    ws.manifest("""
        [targets."//day"]
        run = 'date +%F > $HERMETIC_OUT/day'
        [targets."//year"]
        run = 'python3 -Sc "import time; print(time.gmtime().tm_year)" > $HERMETIC_OUT/year'
        [targets."//archive"]
        inputs = ["input"]
        run = 'tar cf $HERMETIC_OUT/input.tar input'
        [targets."//environment"]
        run = 'env > $HERMETIC_OUT/env'
        """)
    result = ws.verify(code=4)
    assert blamed(result) == {("//day", "day"), ("//year", "year")}
    assert all("date" in mismatch["cause"] for mismatch in result.report["mismatches"])
    (warning,) = result.report["warnings"]
    assert "not known for //environment:" in warning


def test_without_libfaketime_it_says_what_it_cannot_catch(ws):
    recipe(ws, "date +%Y > $HERMETIC_OUT/year")
    unshare = ["unshare", "--mount", *["--map-root-user"] * (os.geteuid() != 0)]
    hide = 'mount -t tmpfs none "$0" && exec "$@"'
    without = [*unshare, "sh", "-c", hide, os.path.dirname(clock.find_library())]
    done = subprocess.run([*without, *HERMETIC, "verify"], cwd=ws.root, env=ws.env, capture_output=True)
    assert done.returncode == 0 and b"libfaketime is not installed" in done.stderr


def test_a_result_that_rests_on_a_leftover_fails_and_a_copied_source_does_not(ws):
    ws.write("made/table.o", "old\n")
    ws.write("kept/word", "old\n")
    ws.write("source/page", "text\n")
    ws.manifest("""
        [targets."//made"]
        inputs = ["made"]
        run = 'mkdir -p made; cd made; [ -e table.o ] || echo new > table.o; rev table.o > $HERMETIC_OUT/out'
        [targets."//kept"]
        inputs = ["kept"]
        run = 'mkdir -p kept; [ -e kept/word ] || echo new > kept/word; cp kept/word $HERMETIC_OUT'
        [targets."//source"]
        inputs = ["source"]
        run = 'mkdir -p source; cp -r source $HERMETIC_OUT'
        """)
    causes = {each["target"]: each["cause"] for each in ws.verify(code=4).report["mismatches"]}
    assert causes.keys() == {"//made", "//kept"}
    assert "made/table.o" in causes["//made"] and "kept/word" in causes["//kept"]
    for command in (["init", "-q"], ["add", "kept"]):
        subprocess.run(["git", *command], cwd=ws.root, check=True)
    assert ws.verify("//kept", "--no-cache").report["mismatches"] == []


def test_a_result_that_a_tool_cache_has_spoiled_fails_and_the_cache_is_emptied(ws):
    ws.manifest("""
        [targets."//a"]
        inputs = ["input"]
        tool-caches = ["kept"]
        run = 'mkdir -p kept; cat input >> kept/all; cp kept/all $HERMETIC_OUT'
        """)
    for word in ("a", "b"):
        ws.write("input", word)
        ws.build()
    assert ws.output("a/all") == "ab"
    (mismatch,) = ws.verify(code=4).report["mismatches"]
    assert "tool-caches" in mismatch["cause"]
    assert ws.verify().target("//a")["verified"] and ws.output("a/all") == "b"


def test_a_rerun_that_fails_is_a_mismatch(ws):
    recipe(ws, "test $(nproc) -gt 1 || { echo too few; exit 7; }")
    (mismatch,) = ws.verify(code=4).report["mismatches"]
    assert mismatch["path"] == "" and "too few" in mismatch["detail"]


@pytest.fixture
def server():
    """Calls `server.on_call` for each connection, and answers only afterwards."""

    class Handler(socketserver.BaseRequestHandler):
        def handle(self):
            self.server.on_call()

    with socketserver.TCPServer(("127.0.0.1", 0), Handler) as started:
        threading.Thread(target=started.serve_forever, args=(0.01,), daemon=True).start()
        yield started
        started.shutdown()


def caller(server):
    """A cached target that calls the server each time that it runs."""
    return f"""
        [targets."//calls"]
        network = true
        sha256 = {{ out = "{hashlib.sha256().hexdigest()}" }}
        run = 'bash -c "cat < /dev/tcp/127.0.0.1/{server.server_address[1]}" > $HERMETIC_OUT/out'
        """


def test_runs_says_how_often_each_recipe_is_rerun(ws, server):
    calls = []
    server.on_call = lambda: calls.append(None)
    ws.manifest(caller(server))
    ws.build()
    ws.verify()
    assert len(calls) == 2
    ws.verify("--runs", 3)
    assert len(calls) == 5


def test_a_source_edited_during_verification_is_not_held_against_the_recipe(ws, server):
    ws.write("input", "old")
    ws.manifest(f"""{caller(server)}
        [targets."//a"]
        deps = ["//calls"]
        inputs = ["input"]
        run = 'cp input $HERMETIC_OUT'
        """)
    server.on_call = lambda: None
    ws.build()
    server.on_call = lambda: ws.write("input", "new")
    result = ws.verify("-j1", code=1)
    assert "input changed" in result.report["error"] and result.report["mismatches"] == []


def test_a_baseline_excuses_old_violations_here_too(ws):
    ws.write("file")
    recipe(ws, "cp file $HERMETIC_OUT")
    ws.audit("--write-baseline", "known.json")
    ws.verify(code=3)
    assert ws.verify("--baseline", "known.json").target("//a")["verified"]


def test_a_lost_dependency_is_rebuilt_and_verified(ws):
    ws.manifest("""
        [targets."//a"]
        run = 'echo lost > $HERMETIC_OUT/a'
        [targets."//b"]
        run = 'wc -c < $(hermetic need //a)/a > $HERMETIC_OUT/b'
        """)
    ws.build("//b")
    for file in list((ws / ".hermetic").rglob("*")):
        if file.is_file() and file.read_bytes() == b"lost\n":
            file.unlink()
    result = ws.verify("//b")
    assert "//a" in result.ran and all(target["verified"] for target in result.report["targets"])


def test_each_run_of_a_foreach_is_verified_and_the_union_is_not_blamed(ws):
    ws.write("steady.sh", "echo same")
    ws.write("varies.sh", RANDOM)
    ws.manifest("""
        [targets."//each"]
        foreach = "*.sh"
        run = 'sh $HERMETIC_ITEM > $HERMETIC_OUT/$HERMETIC_ITEM.out'
        """)
    result = ws.verify("-j1", code=4)
    assert blamed(result) == {("//each[varies.sh]", "varies.sh.out")}
    assert result.target("//each[steady.sh]")["verified"] and not result.target("//each")["verified"]
    ws.write("varies.sh", "echo mended")
    assert ws.verify().target("//each")["verified"]


def test_an_uncached_recipe_is_neither_rerun_nor_verified(ws):
    ws.manifest(f"""
        [targets."//a"]
        cache = false
        run = '{RANDOM} > $HERMETIC_OUT/id'
        [targets."//b"]
        run = 'cp $(hermetic need //a)/id $HERMETIC_OUT'
        """)
    result = ws.verify()
    assert [result.target(name)["verified"] for name in ("//a", "//b")] == [False, True]


def test_a_failed_build_is_a_failure_and_no_mismatch(ws):
    recipe(ws, "false")
    assert ws.verify(code=1).report["mismatches"] == []


def test_a_step_of_a_ninja_build_is_verified_and_its_output_left_as_recorded(ws):
    ws.write("build.ninja", f"rule id\n  command = {RANDOM} > $out\nbuild id.txt: id\n")
    ws.build("-f", "build.ninja")
    recorded = (ws / "id.txt").read_text()
    assert blamed(ws.verify("-f", "build.ninja", code=4)) == {("id.txt", "id.txt")}
    assert (ws / "id.txt").read_text() == recorded


def test_mismatches_reach_the_report_files(ws):
    recipe(ws, f"{RANDOM} > $HERMETIC_OUT/id")
    ws.verify("--sarif", "v.sarif", "--junit", "v.xml", "--html", "v.html", code=4)
    assert all("id differs" in (ws / name).read_text() for name in ("v.sarif", "v.xml", "v.html"))


def test_require_cached_runs_nothing_and_says_why_it_would_have(ws):
    ws.write("input", "old")
    ws.manifest("""
        [targets."//a"]
        inputs = ["input"]
        run = 'hermetic log running; cp input $HERMETIC_OUT'
        """)
    assert ws.build("--require-cached", code=1).statuses == {"//a": "failed"}
    ws.build()
    assert ws.build("--require-cached").ran == set()
    ws.write("input", "new")
    refused = ws.build("--require-cached", code=1)
    assert "input changed" in refused.target("//a")["error"] and "running" not in refused.stderr
    assert ws.build().ran == {"//a"}
