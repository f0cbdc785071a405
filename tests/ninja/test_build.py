"""Hand-written ninja files, built in the sandbox."""

import shutil
import venv

import pytest

from tests.build_files import audit, build, ninja


def test_outputs_land_in_place_and_come_back_without_a_run(ws):
    ws.write("in.txt", "one\n")
    ninja(
        ws, ("sub/a: run ../in.txt", "cp ../in.txt sub/a"), ("b: run sub/a", "cat sub/a sub/a >b; chmod +x b")
    )
    assert build(ws).ran == {"sub/a", "b"}
    assert build(ws).ran == set()
    shutil.rmtree(ws / "build/sub")
    (ws / "build/b").unlink()
    assert build(ws).ran == set()
    assert (ws / "build/sub/a").read_text() == "one\n" and (ws / "build/b").read_text() == "one\none\n"
    assert (ws / "build/b").stat().st_mode & 0o300 == 0o300


def test_an_unchanged_output_stops_the_rebuild(ws):
    ws.write("in.txt", "one\n")
    ninja(ws, ("a: run ../in.txt", "head -1 ../in.txt >a"), ("b: run a", "cat a >b"))
    build(ws)
    ws.write("in.txt", "one\ntwo\n")
    assert build(ws).ran == {"a"}


def test_an_order_only_input_reruns_only_the_steps_that_read_it(ws):
    ws.write("in.txt", "one")
    ninja(
        ws,
        ("a: run ../in.txt", "cp ../in.txt a"),
        ("reads: run || a", "cp a reads"),
        ("waits: run || a", ">waits"),
    )
    build(ws)
    ws.write("in.txt", "two")
    assert build(ws).ran == {"a", "reads"} and (ws / "build/reads").read_text() == "two"


def test_a_step_sees_its_own_old_output(ws):
    ws.write("build/log", "stale\n")
    ninja(ws, ("log: run", "echo new >>log"))
    build(ws)
    assert (ws / "build/log").read_text() == "stale\nnew\n"


def test_an_undeclared_source_is_reported_keyed_and_cured_by_the_advice(ws):
    ws.write("secret.txt", "one")
    ninja(ws, ("a: run", "cat ../secret.txt >a"))
    for _ in range(2):
        result = audit(ws, code=3)
        assert result.violations == {("a", "undeclared-read", "secret.txt")}
    assert '"| ../secret.txt"' in result.report["violations"][0]["fix"]
    ws.write("secret.txt", "two")
    assert build(ws, "--mode", "record").ran == {"a"}
    ninja(ws, ("a: run | ../secret.txt", "cat ../secret.txt >a"))
    assert build(ws).violations == set()
    ninja(ws, ("a: run", "cat ../secret.txt >a"))
    build(ws, code=3)


def test_what_the_depfile_lists_is_declared(ws):
    ws.write("real/a.h", "one")
    (ws / "linked").symlink_to("real")
    head = "rule cc\n  command = $cmd\n  depfile = $out.d\n  deps = gcc\n"
    ninja(ws, ("a: cc", "cat ../linked/a.h >a; echo 'a: ../linked/a.h' >a.d"), head=head)
    assert build(ws).violations == set() and not (ws / "build/a.d").exists()
    assert build(ws).ran == set()
    ws.write("real/a.h", "two")
    assert build(ws).ran == {"a"}


@pytest.mark.parametrize("command", ["build", "audit"])
@pytest.mark.parametrize("left_over", [False, True])
@pytest.mark.parametrize("order", [("gen.h", "user"), ("user", "gen.h"), ("user",)])
def test_a_missing_edge_is_found_in_any_order_and_state(ws, command, left_over, order):
    ninja(ws, ("gen.h: run", "echo x >gen.h"), ("user: run", "cat gen.h >user"))
    if left_over:
        build(ws, "gen.h")
    result = ws.hermetic(command, "--json", "-j1", "-f", "build/build.ninja", *order, code=3)
    assert result.violations == {("user", "missing-edge", "build/gen.h")}
    assert "step gen.h" in result.report["violations"][0]["fix"]


def test_a_depfile_does_not_excuse_a_missing_edge(ws):
    head = "rule cc\n  command = $cmd\n  depfile = $out.d\n"
    ninja(ws, ("gen.h: run", ">gen.h"), ("a: cc", "cat gen.h >a; echo a: gen.h >a.d"), head=head)
    assert audit(ws, code=3).violations == {("a", "missing-edge", "build/gen.h")}


def test_removing_an_edge_is_noticed_though_the_step_is_cached(ws):
    ninja(ws, ("gen.h: run", "echo x >gen.h"), ("user: run gen.h", "cat gen.h >user"))
    build(ws)
    ninja(ws, ("gen.h: run", "echo x >gen.h"), ("user: run", "cat gen.h >user"))
    assert audit(ws, code=3).violations == {("user", "missing-edge", "build/gen.h")}


def test_outputs_are_seen_along_any_path(ws):
    edges = ("a: run", "echo a >a; echo s >side"), ("b: run a", ">b"), ("c: run || via", "cat a side >c")
    ninja(ws, *edges, head="build via: phony b\n")
    build(ws)
    assert (ws / "build/c").read_text() == "a\ns\n"


def test_a_side_file_from_an_earlier_build_is_not_taken_for_a_source(ws):
    ws.write("in.txt", "1\n")
    ninja(ws, ("a: run ../in.txt", "cat ../in.txt >>side; cp side a"))
    build(ws)
    assert build(ws).ran == set()
    ws.write("in.txt", "2\n")
    assert build(ws).violations == set() and (ws / "build/a").read_text() == "1\n2\n"


def test_listing_the_build_folder_does_not_depend_on_what_was_built_before(ws):
    ninja(ws, ("a: run", ">a"), ("sub/b: run", ">sub/b"), ("list: run", "ls >/tmp/list; cp /tmp/list list"))
    build(ws, "list")
    build(ws, "a", "sub/b")
    ws.write("unrelated")
    assert build(ws).ran == set()


def test_a_response_file_is_there_for_the_command_only(ws):
    head = "rule rsp\n  command = cp $out.rsp $out\n  rspfile = $out.rsp\n  rspfile_content = $cmd\n"
    for content in ("one", "two"):
        ninja(ws, ("a: rsp", content), head=head)
        build(ws)
        assert (ws / "build/a").read_text() == content and not (ws / "build/a.rsp").exists()


def test_an_output_may_be_a_folder_or_a_link(ws):
    ws.write("y", "y\n")
    edges = ("tree: run ../y", "mkdir -p tree/x; cp ../y tree/x"), ("link: run ../y", "ln -s tree/x/y link")
    ninja(ws, *edges, ("copy: run link tree", "cat link >copy"))
    build(ws)
    shutil.rmtree(ws / "build/tree")
    (ws / "build/link").unlink()
    assert build(ws).ran.isdisjoint({"tree", "link"})
    assert (ws / "build/link").is_symlink() and (ws / "build/link").read_text() == "y\n"


def test_a_pool_keeps_its_steps_apart(ws):
    head = "pool one\n  depth = 1\nrule pooled\n  command = $cmd\n  pool = one\n"
    stamp = "date +%s%N >{0}; sleep 0.2; date +%s%N >>{0}"
    ninja(ws, *((f"{name}: pooled", stamp.format(name)) for name in "ab"), head=head)
    build(ws, "-j4")
    first, second = sorted((ws / "build" / name).read_text().split() for name in "ab")
    assert first[1] <= second[0]


def test_a_failed_step_keeps_its_files_and_a_missing_source_is_named(ws):
    ninja(ws, ("a: run", "echo half >a; exit 1"), ("b: run gone.c", ">b"))
    assert build(ws, "a", code=1).statuses == {"a": "failed"} and (ws / "build/a").read_text() == "half\n"
    assert "build.ninja:5: b needs gone.c" in build(ws, "b", code=1).report["error"]


def test_plan_writes_nothing(ws):
    ninja(ws, ("made.txt: run", ">made.txt"))
    before = set(ws.root.rglob("*"))
    result = ws.hermetic("build", "--plan", "-f", "build/build.ninja")
    assert "made.txt" in result.stdout and set(ws.root.rglob("*")) == before


def test_a_host_file_is_a_violation_until_it_is_allowed(ws, tmp_path):
    outside = tmp_path / "outside.txt"
    outside.write_text("host")
    ninja(ws, ("a: run", f"cat {outside} >a"))
    assert build(ws, code=3).violations == {("a", "undeclared-host-read", str(outside))}
    build(ws, "--host", outside)
    assert (ws / "build/a").read_text() == "host"


def test_a_project_may_be_named_through_a_link(ws, tmp_path):
    link = tmp_path / "link"
    link.symlink_to(ws.root)
    ws.write("in.txt", "x")
    ninja(ws, (f"a: run {link}/in.txt", f"cat {link}/in.txt >{link}/build/a"))
    assert build(ws).violations == set() and (ws / "build/a").read_text() == "x"


@pytest.mark.parametrize("place", [".venv", "../env"])
def test_a_virtual_environment_is_a_tool_wherever_it_lies(ws, place):
    environment = (ws / place).resolve()
    venv.create(environment, symlinks=True)
    (next(environment.glob("lib/python*/site-packages")) / "tool.py").write_text("print('made')")
    ninja(ws, ("a: run", f"{environment}/bin/python -m tool >a"))
    assert build(ws).violations == set() and (ws / "build/a").read_text() == "made\n"
    assert build(ws).ran == set()


def test_host_also_lets_part_of_the_callers_path_through(ws, tmp_path):
    ws.write("../tools/bin/helper", "#!/bin/sh\necho helped\n", executable=True)
    ws.write("script.sh", "helper")
    ninja(ws, ("a: run ../script.sh", "sh ../script.sh >a"))
    build(ws, "--host", tmp_path / "tools", env={"PATH": f"{tmp_path}/tools/bin:{ws.env['PATH']}"})
    assert (ws / "build/a").read_text() == "helped\n"


@pytest.mark.parametrize("left_over", [False, True])
def test_reading_a_side_file_without_an_edge_is_a_missing_edge(ws, left_over):
    ninja(ws, ("user: run", "cat side >user"), ("gen: run", ">gen; echo x >side"))
    if left_over:
        ws.write("build/side", "x\n")
    for _ in range(2):
        result = audit(ws, "-j1", code=3)
        assert result.violations == {("user", "missing-edge", "build/side")}
    assert "step gen" in result.report["violations"][0]["fix"]


def test_looking_at_the_times_of_side_files_is_no_missing_edge(ws):
    ninja(ws, ("a: run", "ls -l >/dev/null; >a"), ("b: run", ">b; echo >one; echo >two"))
    ws.write("build/one", "\n")
    ws.write("build/two", "\n")
    assert audit(ws).violations == set()


def test_a_step_may_be_named_after_a_folder_of_sources(ws):
    ws.write("test/run.sh", "echo tested")
    ninja(ws, ("../test: run ../test/run.sh", "sh ../test/run.sh"))
    assert "tested" in build(ws).stderr


def test_a_step_may_make_the_folder_of_other_outputs(ws):
    ninja(ws, ("obj: run", "mkdir obj"), ("obj/a: run || obj", ">obj/a"), ("d d/e/f: run", ">d/e/f"))
    assert build(ws).ran == {"obj", "obj/a", "d"} and (ws / "build/obj/a").exists()
    assert build(ws).ran == set()


def test_the_build_plan_of_verbose_does_not_make_the_next_build_miss(ws):
    ninja(ws, ("list: run", "find .. -type f >/tmp/list; cp /tmp/list list"))
    build(ws, "--verbose")
    assert (ws / "build/debug/build.plan.json").exists() and build(ws).ran == set()


def test_verify_and_explain_serve_an_imported_build(ws):
    ws.write("in.txt", "one")
    ninja(ws, ("a: run ../in.txt", "cp ../in.txt a"), ("b: run a", "cat a >b; date +%N >>b"))
    report = ws.verify("-f", "build/build.ninja", code=4).report
    assert [(found["target"], found["path"]) for found in report["mismatches"]] == [("b", "build/b")]
    ws.write("in.txt", "other")
    assert "in.txt changed" in ws.hermetic("explain", "-f", "build/build.ninja", "a").stdout
