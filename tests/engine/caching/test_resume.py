"""With no server, a build takes up where the last left off: its cost follows the edit, and it misses none."""

import shutil
from collections import Counter
from typing import NamedTuple

import pytest

from tests.engine.caching.projects import cached, define, files, target
from tests.sandbox.barrier import BARRIER, Held

# The worker ignores PYTHONPATH, so only the command itself is heard.
_LISTENER = """
import os, sys
log = os.open(os.environ["HEARD"], os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
def hear(event, arguments):
    if event in ("open", "import", "subprocess.Popen"):
        os.write(log, f"{event} {arguments[0]}\\n".encode())
sys.addaudithook(hear)
"""


class Cost(NamedTuple):
    ran: set[str]
    opened: Counter[str]  # by kind: traces, the rest of the store, and the project
    modules: set[str]
    processes: int


@pytest.fixture
def cost(ws, tmp_path_factory):
    site = tmp_path_factory.mktemp("site")
    (site / "sitecustomize.py").write_text(_LISTENER)

    def build(**options):
        result = ws.build(env={"PYTHONPATH": str(site), "HEARD": str(site / "heard")}, **options)
        heard = [line.split(" ", 1) for line in (site / "heard").read_text().splitlines()]
        paths = [path for event, path in heard if event == "open" and path.startswith(f"{ws.root}/")]
        kinds = (
            "traces" if "/trace/" in each else "store" if "/.hermetic" in each else "project"
            for each in paths
        )
        modules = {name for event, name in heard if event == "import"}
        return Cost(
            result.ran, Counter(kinds), modules, [event for event, _ in heard].count("subprocess.Popen")
        )

    return build


def copies(ws, count, **more):
    files(ws, {f"src/{n}": f"{n}\n" for n in range(count)})
    define(ws, **{f"t{n}": target(f"grep -v bad src/{n}", f"src/{n}") for n in range(count)}, **more)


def test_an_edit_opens_as_few_files_in_a_large_graph_as_in_a_small_one(ws, cost):
    costs = []
    for count in (2, 100):
        shutil.rmtree(ws / ".hermetic", ignore_errors=True)
        copies(ws, count, all={"deps": [f"//t{n}" for n in range(count)]})
        ws.build()
        ws.write("src/1", "edited\n")
        costs.append(cost())
        assert (costs[-1].ran, ws.output("t1/out")) == ({"//t1", "//all"}, "edited\n")
    small, large = (each.opened for each in costs)
    assert large["traces"] == small["traces"] <= 16
    assert large["project"] == small["project"] <= 2
    assert large["store"] <= 70


def test_an_edit_loads_no_front_end_and_starts_only_the_worker(ws, cost):
    copies(ws, 2)
    ws.build()
    ws.write("src/1", "edited\n")
    edit = cost()
    assert not edit.modules & {"tomllib", "hermetic.manifest", "hermetic.steps", "rich", "idna", "tempfile"}
    assert len([name for name in edit.modules if name.startswith(("hermetic", "sandbox", "paths"))]) <= 145
    assert edit.processes == 1


def test_a_no_op_opens_two_files_and_loads_next_to_nothing(ws, cost):
    copies(ws, 2)
    ws.build()
    ws.write("src/1", "edited\n")
    ws.build()
    no_op = cost()
    assert (no_op.ran, no_op.processes) == (set(), 0)
    assert no_op.opened == {"store": 2}
    assert not no_op.modules & {"typing", "re", "dataclasses", "sandbox", "paths"}
    assert len([name for name in no_op.modules if name.startswith("hermetic")]) <= 12


def test_a_failure_and_a_save_by_renaming_keep_the_other_hits(ws, cost):
    copies(ws, 30, each={"foreach": "src/1?", "run": "true"})
    ws.build()
    for text, code in (("bad\n", 1), ("mended\n", 0)):
        ws.write("src/new", text).rename(ws / "src/2")
        assert cost(code=code).opened["traces"] <= 12
        assert (ws / "hermetic-out/t2").exists() == (code == 0)
    assert (ws.output("t2/out"), ws.output("t3/out")) == ("mended\n", "3\n")


def test_what_an_edit_left_unchecked_is_still_watched(ws):
    copies(ws, 3, env=target("echo $X", pass_env=["X"]))
    ws.build()

    def after_another_edit():
        ws.write("src/0", (ws / "src/0").read_text() + "more\n")
        assert ws.build().ran == {"//t0"}

    after_another_edit()
    ws.write("src/1", "edited\n")
    assert ws.build().ran == {"//t1"}
    after_another_edit()
    (ws / "hermetic-out/t2/out").write_text("damaged\n")
    cached(ws)
    assert ws.output("t2/out") == "2\n"
    after_another_edit()
    assert ws.build(env={"X": "set"}).ran == {"//env"}


def test_an_edit_in_mid_build_to_a_source_of_a_kept_hit_is_not_lost(ws):
    files(ws, {"first": "go\n", "shared": "old\n"})
    waits = target(f"if grep wait first; then {BARRIER}; fi", "first")
    later = target("if [ -s /hermetic/deps/waits/out ]; then cat shared; fi", "shared", deps=["//waits"])
    define(ws, kept=target("cat shared", "shared"), waits=waits, later=later)
    ws.build()
    ws.write("first", "wait\n")
    with Held(ws) as held:
        ws.write("shared", "new\n")
        held.finish()
    ws.build()
    assert ws.output("kept/out") == ws.output("later/out") == "new\n"


def test_a_saved_graph_follows_its_listings_and_still_gives_advice(ws):
    files(ws, {"src/a": "true\n", "secret": ""})
    define(ws, each={"foreach": "src/*", "run": 'sh "$HERMETIC_ITEM"'})
    ws.build()
    ws.write("src/b", "true\n")
    assert ws.build().ran == {"//each", "//each[src/b]"}
    ws.write("src/a", "cat secret || true\n")
    (violation,) = ws.build(code=3).report["violations"]
    assert violation["fix"] == 'add "secret" to inputs of //each'


def test_an_edit_that_is_undone_runs_nothing(ws):
    copies(ws, 2)
    for text in ("old\n", "new\n"):
        ws.write("src/0", text)
        ws.build()
    for text in ("old\n", "new\n") * 3:  # the worker is told to mount, and then dismissed with no job
        ws.write("src/0", text)
        cached(ws)
        assert ws.output("t0/out") == text
