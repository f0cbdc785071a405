"""What ninja's edges become: steps, and the project that holds them."""

import os
import shlex
import tempfile
from pathlib import Path

import pytest

from tests.build_files import audit, build, load, ninja

RULE = "rule r\n  command = cat $in > $out\n"


@pytest.fixture
def elsewhere():
    """A folder that shares only the system's temporary folder with the workspace."""
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        yield Path(folder)


def test_inputs_and_outputs_are_relative_to_the_folder_that_holds_them_all(ws):
    ws.write("src/a.c")
    ws.write("lib/b.c")
    text = f"{RULE}build o/a: r ../src/a.c {ws.root}/lib/b.c /usr/include/stdio.h\n"
    graph = load(ws, "build/build.ninja", text)
    assert (graph.root, graph.targets["o/a"].outputs) == (str(ws.root), ("build/o/a",))
    for spelling in ("o/a", "build/o/a", str(ws / "build/o/a")):
        assert load(ws, "build/build.ninja", goals=(spelling,)).select([spelling]) == ["o/a"]


def test_the_git_top_level_is_the_root_and_root_overrides_it(ws):
    ws.write(".git/HEAD")
    ws.write("part/a.c")
    text = f"{RULE}build a: r ../a.c\n"
    assert load(ws, "part/build/build.ninja", text).root == str(ws.root)
    assert load(ws, "part/build/build.ninja", text, root=str(ws / "part")).root == str(ws / "part")


def test_a_build_folder_far_from_its_sources_does_not_make_tmp_the_project(ws, elsewhere):
    (elsewhere / "a.c").touch()
    graph = load(ws, "build.ninja", f"{RULE}build a: r {elsewhere}/a.c\n")
    assert (graph.root, graph.store) == ("/", str(ws / ".hermetic"))


def test_what_lies_beside_a_named_library_or_in_an_include_folder_needs_no_host_flag(ws, elsewhere):
    files = [elsewhere / name for name in ("lib/libz.so.1", "lib/other", "in clude/x.h", "stray")]
    for file in files:
        file.parent.mkdir(exist_ok=True)
        file.touch()
    command = f': -I"{elsewhere}/in clude" -I/tmp; cat {shlex.join(map(str, files))} >a'
    ninja(ws, (f"a: run {files[0]}", command))
    assert audit(ws, code=3).violations == {("a", "undeclared-host-read", str(files[3]))}


def test_a_tool_in_the_home_folder_does_not_excuse_all_of_it(ws, elsewhere):
    ws.write(elsewhere / "bin/my-tool", "#!/bin/sh\ncat ~/.settings ~/notes\n", executable=True)
    for name in (".settings", "notes"):
        ws.write(elsewhere / name)
    ninja(ws, ("a: run", "my-tool >a"))
    result = audit(ws, code=3, env={"HOME": str(elsewhere), "PATH": f"{elsewhere}/bin:{ws.env['PATH']}"})
    assert result.violations == {("a", "undeclared-host-read", str(elsewhere / "notes"))}


def test_sources_behind_phony_names_are_declared(ws):
    for name in ("a.h", "b.h"):
        ws.write(name)
    head = "build ../b.h: phony\nbuild headers: phony ../a.h ../b.h\n"
    ninja(ws, ("out: run headers", "cat ../a.h ../b.h >out"), head=head)
    assert audit(ws).violations == set()


def test_validations_are_built_but_not_waited_for(ws):
    ninja(ws, ("a: run |@ check", ">a"), ("check: run a", "cp a check"), ("b: run a", ">b"))
    assert build(ws, "b").ran == {"a", "b", "check"}


def test_loading_alone_runs_no_generator_and_warns_of_a_stale_file(ws):
    script = ws.write("configure")
    text = f"{RULE}rule regen\n  command = ./configure\n  generator = 1\nbuild build.ninja: regen configure\n"
    assert load(ws, "build.ninja", text).warnings == ()
    os.utime(script, (2**32, 2**32))
    assert "build.ninja is older than configure" in load(ws, "build.ninja").warnings[0]


def test_only_the_listed_kinds_of_step_run_plain(ws):
    head = "rule chore\n  command = : $n\nbuild clean: chore\n  n = 1\nbuild test: chore\n  n = 2\n"
    ws.write("build.ninja", f"{RULE}{head}build install: r\nbuild ask: r\n  pool = console\n")
    statuses = ws.build().statuses
    assert {name for name in statuses if statuses[name] == "ran-outside"} == {"clean", "ask"}


def test_advice_is_text_that_can_be_pasted_into_the_file(ws):
    ws.write("my file:.h")
    reads = "a: run", "cat '../my file:.h' side.h late >a"
    ninja(ws, ("gen: run", ">gen; >side.h"), reads, ("late: run a", ">late"))
    ws.write("build/late")
    fixes = {each["path"]: each["fix"] for each in audit(ws, "-j1", code=3).report["violations"]}
    assert '"| ../my$ file$:.h"' in fixes["my file:.h"]
    # No step declares side.h, so an edge to that would break the build; so would one that closes a cycle.
    assert 'add "| gen"' in fixes["build/side.h"] and "cycle" in fixes["build/late"]
