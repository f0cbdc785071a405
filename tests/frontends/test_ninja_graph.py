"""What ninja's edges become: targets, a project root, and host paths."""

import os
import sys
import tempfile
import venv
from pathlib import Path

import pytest

from hermetic.report import MISSING_EDGE, UNDECLARED_READ
from tests.frontends.imported import load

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
    target = graph.targets["o/a"]
    assert (graph.root, target.cwd) == (str(ws.root), "build")
    assert (target.inputs, target.in_place.outputs) == (("src/a.c", "lib/b.c"), ("build/o/a",))
    assert graph.select(["o/a", "build/o/a", str(ws / "build/o/a")]) == ["o/a"]


def test_the_git_top_level_is_the_root_and_root_overrides_it(ws):
    ws.write(".git/HEAD")
    ws.write("part/a.c")
    text = f"{RULE}build a: r ../a.c\n"
    assert load(ws, "part/build/build.ninja", text).root == str(ws.root)
    assert load(ws, "part/build/build.ninja", text, root=str(ws / "part")).root == str(ws / "part")


def test_a_build_folder_far_from_its_sources_does_not_make_tmp_the_project(ws, elsewhere):
    (elsewhere / "a.c").touch()
    graph = load(ws, "build.ninja", f"{RULE}build a: r {elsewhere}/a.c\n")
    assert (graph.root, graph.folders) == ("/", (str(ws.root)[1:], str(elsewhere)[1:]))


def test_libraries_and_include_folders_outside_the_project_are_host_paths(ws, elsewhere):
    for folder in ("lib", "in clude"):
        (elsewhere / folder).mkdir()
    (elsewhere / "lib/libz.so.1").touch()
    text = (
        f'rule r\n  command = cc -I"{elsewhere}/in clude" -I/tmp $in\nbuild a: r {elsewhere}/lib/libz.so.1\n'
    )
    graph = load(ws, "build.ninja", text)
    assert (graph.root, graph.targets["a"].inputs) == (str(ws.root), ())
    assert set(graph.host_paths) == {f"{elsewhere}/lib", f"{elsewhere}/in clude"}


def test_a_tool_in_a_virtual_environment_brings_its_installation(ws, elsewhere):
    venv.create(elsewhere / "env", symlinks=True)
    tool = elsewhere / "env/bin/tool"
    tool.write_text(f"#!{elsewhere}/env/bin/python\n")
    tool.chmod(0o755)
    graph = load(ws, "build.ninja", f"rule r\n  command = cd . && X=1 {tool}\nbuild a: r | {tool}\n")
    base = set() if sys.base_prefix.startswith("/usr") else {os.path.realpath(sys.base_prefix)}
    assert graph.root == str(ws.root) and {f"{elsewhere}/env", *base} <= set(graph.host_paths)


def test_a_tool_in_the_home_folder_does_not_bring_all_of_it(ws, elsewhere, monkeypatch):
    (elsewhere / "bin").mkdir()
    (elsewhere / "bin/my-tool").touch(0o755)
    monkeypatch.setenv("HOME", str(elsewhere))
    monkeypatch.setenv("PATH", f"{elsewhere}/bin", prepend=":")
    graph = load(ws, "build.ninja", "rule r\n  command = my-tool\nbuild a: r\n")
    assert graph.host_paths == graph.host_bin == (f"{elsewhere}/bin",)


def test_sources_behind_phony_names_are_declared(ws):
    for name in ("a.h", "b.h", "folder/c.h"):
        ws.write(name)
    text = f"{RULE}build b.h: phony\nbuild headers: phony a.h b.h || folder\nbuild out: r || headers\n"
    target = load(ws, "build.ninja", text).targets["out"]
    assert target.deps == ("headers",) and set(target.inputs) == {"a.h", "b.h"}


def test_a_phony_name_of_nothing_makes_a_step_run_every_time(ws):
    text = f"{RULE}build FORCE: phony\nbuild via: phony FORCE\nbuild a: r via\nbuild b: r || FORCE\n"
    targets = load(ws, "build.ninja", text).targets
    assert [(targets[name].cache, targets[name].in_place.judged) for name in "ab"] == [
        (False, False),
        (True, True),
    ]


def test_validations_are_built_but_not_waited_for(ws):
    graph = load(ws, "build.ninja", f"{RULE}build a: r |@ check\nbuild check: r a\nbuild b: r a\n")
    assert graph.select(["b"]) == ["b", "check"] and graph.targets["a"].deps == ()


def test_a_missing_source_fails_only_the_step_that_needs_it(ws):
    targets = load(ws, "build.ninja", f"{RULE}build a: r gone.c\nbuild b: r\n").targets
    assert "gone.c is missing" in targets["a"].fail and targets["b"].fail is None


def test_two_spellings_of_an_output_are_one_edge_and_a_warning(ws):
    graph = load(ws, "build.ninja", f"{RULE}build a: r\nbuild b: r {ws.root}/a\n")
    assert graph.targets["b"].deps == ("a",) and "two files" in graph.warnings[0]


def test_loading_alone_runs_no_generator_and_warns_of_a_stale_file(ws):
    script = ws.write("configure")
    text = f"{RULE}rule regen\n  command = ./configure\n  generator = 1\nbuild build.ninja: regen configure\n"
    graph = load(ws, "build.ninja", f"{text}build a: r build.ninja\n")
    assert (graph.default, graph.targets["a"].deps, graph.warnings) == (("a",), (), ())
    assert graph.targets["build.ninja"].command == ()
    os.utime(script, (2**32, 2**32))
    assert "build.ninja is older than configure" in load(ws, "build.ninja").warnings[0]


def test_only_the_listed_kinds_of_step_run_outside(ws):
    statements = "build clean: chore\nbuild install: r\nbuild test: chore\nbuild ask: r\n  pool = console\n"
    graph = load(ws, "build.ninja", f"{RULE}rule chore\n  command = :\n{statements}")
    assert {name for name, target in graph.targets.items() if target.in_place.outside} == {"clean", "ask"}


def test_advice_is_text_that_can_be_pasted_into_the_file(ws):
    ws.write("a.c")
    graph = load(ws, "build/build.ninja", f"{RULE}build a: r ../a.c\nbuild gen: r\nbuild late: r a\n")
    target = graph.targets["a"]
    assert '"| ../my$ file$:.h"' in graph.advice(target, UNDECLARED_READ, "my file:.h", None)
    # No step declares side.h, so an edge to that would break the build; so would one that closes a cycle.
    assert 'add "| gen"' in graph.advice(target, MISSING_EDGE, "build/side.h", "gen")
    assert "cycle" in graph.advice(target, MISSING_EDGE, "build/late", "late")
