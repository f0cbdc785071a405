"""Builds mean what they mean to ninja, which is the oracle here."""

import os
import shutil
import signal
import subprocess
import time

import pytest

from tests.build_files import audit, build, edit, ninja, run

CONSOLE = "pool = console"


def ninja_would_run(ws):
    lines = run("ninja", "-n", "-v", cwd=ws / "build").splitlines()
    return [line.partition("] ")[2] for line in lines if line.startswith("[")]


def outside(result):
    return {name for name, status in result.statuses.items() if status == "ran-outside"}


def test_a_step_that_never_makes_its_output_always_runs_with_those_that_name_it(ws):
    ws.write("undeclared")
    ninja(
        ws,
        ("force: run", "cat ../undeclared"),
        ("named: run | alias", "cat ../undeclared >named"),
        ("after: run || force", ">after"),
        ("quiet byproduct: run", ">>byproduct", "restat = 1"),
        ("user: run byproduct", ">user"),
        head="build alias: phony force\n",
    )
    build(ws)
    assert build(ws).ran - {"alias"} == {"force", "named", "quiet"}


def test_a_target_named_like_a_folder_reads_it_and_hides_it_from_nobody(ws):
    ws.write("test/run.sh", "echo first")
    ninja(ws, ("../test: run", "sh ../test/run.sh"), ("list: run", "ls ../test >list"))
    assert "first" in build(ws).stderr and (ws / "build/list").read_text() == "run.sh\n"
    assert build(ws).ran == set()
    ws.write("test/run.sh", "echo second")
    assert "../test may be out of date" in build(ws).stderr  # ninja goes by the folder's time


def test_a_source_that_ninja_follows_through_any_chain_is_no_fault(ws):
    for name in ("grammar", "listed", "ordered"):
        ws.write(name)

    def write(first_input):
        ninja(
            ws,
            (f"a: run {first_input}", "cat ../listed >a; echo a: ../listed >a.d", "depfile = a.d"),
            ("b: run a", ">b"),
            ("o: run ../ordered", ">o"),
            ("c: run b || o", "cat ../grammar ../listed ../ordered >c"),
            ("d: run || o", "cat ../ordered >d; echo d: o >d.d", "depfile = d.d", "deps = gcc"),
        )

    write("../grammar")
    assert audit(ws, code=3).violations == {("c", "undeclared-read", "ordered")}
    write("")
    assert {path for _, _, path in audit(ws, code=3).violations} == {"ordered", "grammar"}


def test_the_compilers_variables_are_passed_and_keyed_and_the_date_is_the_callers(ws, tmp_path):
    ws.write("../include/x.h", "#define X 7\n")
    ws.write("a.c", "#include <x.h>\nX __DATE__\n")
    ws.env.pop("SOURCE_DATE_EPOCH", None)
    ws.env |= {"CPATH": str(tmp_path / "include"), "ASKED": "asked", "OTHER": "other"}
    ninja(ws, ("a: run ../a.c", "cc -E -P ../a.c >a; echo $ASKED$OTHER >>a"))
    build(ws, "--pass-env", "ASKED")
    words = (ws / "build/a").read_text().replace('"', "").split()
    assert (words[0], *words[3:]) == ("7", time.strftime("%Y"), "askedother")
    assert build(ws, "--pass-env", "ASKED", env={"CI_JOB_ID": "changed"}).ran == set()
    assert build(ws, "--pass-env", "ASKED", env={"ASKED": "changed"}).ran == {"a"}
    build(ws, "--pass-env", "ASKED", env={"SOURCE_DATE_EPOCH": "40000000"})
    assert "1971" in (ws / "build/a").read_text()


def test_ninja_afterwards_has_no_work_but_sees_every_change(ws):
    def write(flag):
        compiling = f"cc {flag} -MD -MF a.d -c ../a.c -o a.o", "depfile = a.d", "deps = gcc"
        linking = "ar rc lib.a @rsp", "rspfile = rsp", "rspfile_content = a.o"
        ninja(ws, ("a.o: run ../a.c", *compiling), ("lib.a: run a.o", *linking), head="builddir = logs\n")

    ws.write("a.c", '#include "a.h"\nint x = X;\n')
    ws.write("a.h")
    write("-DX=1")
    build(ws)
    assert ninja_would_run(ws) == []
    edit(ws, "a.h", "/* the object stays the same */")
    assert len(ninja_would_run(ws)) == 2
    build(ws)
    assert ninja_would_run(ws) == []
    run("ninja", "-t", "recompact", cwd=ws / "build")
    write("-DX=2")
    build(ws)
    assert ninja_would_run(ws) == []
    write("-DX=1")
    assert len(ninja_would_run(ws)) == 2


def test_a_step_outside_sees_placed_outputs_and_runs_when_ninja_would_run_it(ws, tmp_path):
    def write(more=""):
        ninja(
            ws,
            ("a: run ../in", "cp ../in a"),
            ("fetched: run a", f"cp a fetched; cp a extra{more}", CONSOLE),
            ("user: run fetched", "cat fetched extra >user"),
            ("install: run user", "cp user $PREFIX; cat >>$PREFIX", CONSOLE),
        )

    ws.write("in", "1")
    ws.env["PREFIX"] = str(tmp_path / "installed")
    write()
    with ws.write("../typed", "typed").open() as typed:
        assert outside(build(ws, stdin=typed)) == {"fetched", "install"}
    assert (tmp_path / "installed").read_text() == "11typed"
    again = build(ws)
    assert (outside(again), again.ran) == ({"install"}, set())
    edit(ws, "in", "2")
    assert outside(build(ws)) == {"fetched", "install"} and (tmp_path / "installed").read_text() == "22"
    write("; exit 3")
    assert build(ws, code=1).statuses.items() >= {"fetched": "failed", "install": "skipped"}.items()


def test_an_external_project_is_built_once_and_its_files_are_served(ws):
    ws.write(".git/HEAD")
    ws.write("ext/e.h", "#define E 0\n")
    ws.write("main.c", "#include <e.h>\nint main(void) { return E; }\n")
    ws.write(
        "CMakeLists.txt",
        """cmake_minimum_required(VERSION 3.16)
        project(p C)
        include(ExternalProject)
        ExternalProject_Add(e SOURCE_DIR ${CMAKE_SOURCE_DIR}/ext CONFIGURE_COMMAND "" BUILD_COMMAND ""
            INSTALL_COMMAND cp -r <SOURCE_DIR> <INSTALL_DIR>/include)
        add_executable(main main.c)
        add_dependencies(main e)
        target_include_directories(main PRIVATE ${CMAKE_BINARY_DIR}/e-prefix/include)
        """,
    )
    run("cmake", "-G", "Ninja", "-B", "build", cwd=ws.root)
    assert outside(audit(ws))
    run(ws / "build/main")
    again = build(ws)
    assert not outside(again) and not again.ran and ninja_would_run(ws) == []


@pytest.mark.parametrize("generator", ["cmake", "meson"])
def test_fortran_modules_are_ordered_by_dyndep(ws, generator):
    def module(name, value, uses=""):
        edit(ws, f"{name}.f90", f"module {name}\n{uses}\ninteger, parameter :: {value}\nend module\n")

    ws.write(".git/HEAD")
    module("upper", "x = y + 1", "use lower")
    module("lower", "y = 1")
    ws.write("main.f90", "program p\nuse upper\nprint *, x\nend program\n")
    sources = ["main.f90", "upper.f90", "lower.f90"]
    if generator == "cmake":
        head = "cmake_minimum_required(VERSION 3.16)\nproject(p Fortran)\nadd_executable(app main.f90)\n"
        library = "add_library(l upper.f90 lower.f90)\ntarget_link_libraries(app l)\n"
        ws.write("CMakeLists.txt", head + library)
        run("cmake", "-G", "Ninja", "-B", "build", cwd=ws.root)
    else:
        ws.write("meson.build", f"project('p', 'fortran')\nexecutable('app', {sources})\n")
        run("meson", "setup", "build", cwd=ws.root)
    assert not [found for found in audit(ws).report["findings"] if found["path"].endswith(".mod")]
    assert run(ws / "build/app").split() == ["2"] and ninja_would_run(ws) == []
    shutil.rmtree(ws / ".hermetic/memo")
    assert set(build(ws).statuses.values()) == {"deep-hit"}
    module("lower", "y = 5")
    build(ws)
    assert run(ws / "build/app").split() == ["6"]


def test_an_interrupt_ends_a_step_that_runs_outside(ws):
    ninja(ws, ("serve: run", "echo $$; exec sleep 100", CONSOLE))
    process = ws.start("build", "-f", "build/build.ninja", stderr=subprocess.DEVNULL)
    pid = int(process.stdout.readline())
    process.send_signal(signal.SIGINT)
    assert process.wait() == 130 and not os.path.exists(f"/proc/{pid}")
    process.stdout.close()


def test_an_update_that_ninja_has_made_is_not_made_again(ws):
    ws.write("patched", "x\n")
    ws.write("news", "first\n")
    ws.write("item", "second\n")
    ninja(
        ws,
        ("stamp: run", "sed -i s/x/xy/ ../patched; >stamp"),
        ("../news: run ../item", "cat ../item >>../news"),
    )
    run("ninja", cwd=ws / "build")
    build(ws, "--mode", "record")
    assert ((ws / "patched").read_text(), (ws / "news").read_text()) == ("xy\n", "first\nsecond\n")
    assert not build(ws, "--mode", "record").ran


def test_a_generated_file_behind_an_order_only_edge_is_a_finding(ws):
    ws.write("source")
    ninja(
        ws,
        ("made: run ../source", "cp ../source made"),
        ("stale: run || made", "cp made stale"),
        ("listed: run || made", "cp made listed; echo listed: made >listed.d", "depfile = listed.d"),
        ("between: run made", ">between"),
        ("chained: run between || made", "cp made chained"),
    )
    found = (each for each in audit(ws).report["findings"] if each["kind"] == "undeclared-read")
    assert [(each["target"], each["path"]) for each in found] == [("stale", "build/made")]


def test_a_step_that_goes_by_times_follows_its_source_after_plain_ninja(ws):
    source = ws.write("source", "1")
    ninja(ws, ("stamp: run", "cp -u ../source copy; >stamp"))
    run("ninja", cwd=ws / "build")
    build(ws, "--mode", "record")
    for text in "23":
        source.write_text(text)
        build(ws, "--mode", "record")
        assert (ws / "build/copy").read_text() == text


def test_an_old_side_file_that_its_step_only_compares_is_no_source(ws):
    ws.write("source")
    keep_if_same = "cp ../source new; if cmp -s new side; then rm new; else mv new side; fi; >stamp"
    ninja(ws, ("stamp: run ../source", keep_if_same), ("user: run stamp", "cp side user"))
    run("ninja", cwd=ws / "build")
    assert not audit(ws).violations


def test_the_declared_output_of_a_step_that_runs_outside_is_no_undeclared_read(ws):
    ninja(ws, ("../made: run", ">../made", CONSOLE), ("user: run ../made", "cp ../made user"))
    assert not audit(ws).violations
