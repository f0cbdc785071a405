"""`hermetic-ninja`'s command line, with ninja itself as the judge."""

import json
import subprocess
import sys

import pytest

from tests.ninja.running import cmake, cmake_lists, ninja

FILE = """\
rule copy
  command = cat $in > $out
  description = COPY $out
rule pack
  command = echo @$out.rsp && xargs cat < $out.rsp > $out
  rspfile = $out.rsp
  rspfile_content = $in_newline
rule fail
  command = echo broken $out; exit 3
rule peek
  command = cat secret > $out
build out/a$ b: copy a | h || first |@ check
build first: copy h
build check: copy h
build packed | packed.map: pack out/a$ b first
build bad1: fail
build bad2: fail
build bad3: fail
build peeked: peek
build all: phony out/a$ b
default all
"""


@pytest.fixture
def project(ws):
    for name in ("a", "h", "secret"):
        ws.write(name, name)
    ws.write("build.ninja", FILE)
    return ws


@pytest.mark.parametrize(
    "words",
    [
        "-t targets",
        "-t targets all",
        "-t targets depth 0",
        "-t targets rule",
        "-t targets rule copy",
        "-t commands packed",
        "-t commands -s ./packed a^",
        "-t inputs packed",
        "-t query first check h",
        "-t rules -d",
        "-n -t clean",
        "-t restat build.ninja",
        "-C . -t recompact",
    ],
)
def test_a_tool_prints_what_ninjas_does(project, words):
    project.write("first")
    expected = ninja(project, *words.split(), command=["ninja"]).stdout
    assert ninja(project, *words.split()).stdout == expected


def test_the_compilation_database_is_ninjas(project):
    for words in (["compdb"], ["compdb", "-x", "pack", "absent"]):
        expected = ninja(project, "-t", *words, command=["ninja"]).stdout
        assert json.loads(ninja(project, "-t", *words).stdout) == json.loads(expected) != []


def test_a_build_reads_like_ninjas_and_shares_results_with_hermetic(project):
    planned = ninja(project, "-n", "first").stdout
    assert planned == "[1/1] COPY first\n" and not (project / "first").exists()
    status = {"NINJA_STATUS": "%f of %t, %p%% "}
    built = ninja(project, "-C", ".", "-j1", "first", env=status).stdout
    assert built == "ninja: Entering directory `.'\n1 of 1, 100%% COPY first\n"
    assert project.build("-f", "build.ninja").ran - {"all"} == {"out/a b", "check"}
    assert ninja(project, "a^").stdout == "ninja: no work to do.\n"

    project.write("a", "edited")
    explained = ninja(project, "-v", "-d", "explain", "./out//a b")
    assert explained.stdout.endswith("] cat a > 'out/a b'\n") and "ninja explain: " in explained.stderr

    assert ninja(project, "-t", "clean").stdout == "Cleaning... 3 files.\n"
    assert project.build("--require-cached").ran == set()
    assert (project / "out/a b").read_text() == "edited"


def test_a_violation_fails_nothing_and_leaves_nothing_stale(project):
    assert ninja(project, "peeked").stderr == ""
    project.write("secret", "changed")
    ninja(project, "peeked")
    assert (project / "peeked").read_text() == "changed"


def test_failures_are_counted(project):
    failed = ninja(project, "-j1", "-k2", "bad1", "bad2", "bad3", code=1).stdout
    assert failed.count("FAILED: bad") == 2 and "; exit 3\nbroken bad" in failed


def test_commands_run_in_the_current_folder_wherever_the_file_is(project):
    project.write("rules/other.ninja", FILE)
    ninja(project, "-f", "rules/other.ninja", "first")
    assert (project / "first").read_text() == "h"


@pytest.mark.parametrize("words", ["-j x", "--nope", "-C", "-C absent", "-f absent", "-t compdv", "frist"])
def test_bad_words_get_ninjas_own_message(project, words):
    expected = ninja(project, *words.split(), command=["ninja"], code=1).stderr
    assert ninja(project, *words.split(), code=1).stderr == expected


def test_cmakes_checks_get_true_answers_with_no_store(ws):
    checks = "check_include_file(stdio.h FOUND)\ncheck_include_file(absent.h ABSENT)\n"
    cmake_lists(ws, f'include(CheckIncludeFile)\n{checks}message(STATUS "<${{FOUND}}><${{ABSENT}}>")\n', "C")
    configured = cmake(ws).stdout
    assert "<1><>" in configured and "ABI info - done" in configured
    assert not list(ws.root.rglob(".hermetic"))


def test_a_check_loads_none_of_the_slow_modules():
    script = "import sys, hermetic.ninja.__main__; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout.split()
    assert "hermetic.steps.launch" in loaded
    assert not {"click", "dataclasses", "sandbox", "subprocess"}.intersection(loaded)


def test_tools_know_what_earlier_builds_made_and_read(ws):
    rule = "rule r\n  command = cat ../h > $out && echo $out: ../h > d\n  depfile = d\n  deps = gcc\n"
    ws.write(".git/HEAD")
    ws.write("h")
    ws.write(
        "build/build.ninja", f"{rule}build kept: r\nbuild dropped: r || kept\nbuild ../notes: r || dropped\n"
    )
    ninja(ws, "-C", "build")
    ws.write("build/build.ninja", f"{rule}build kept: r\nbuild ../notes: r\n")
    words = "-C", "build", "-t", "deps", "kept"
    assert "    ../h" in ninja(ws, *words).stdout == ninja(ws, *words, command=["ninja"]).stdout
    assert ninja(ws, "-C", "build", "-t", "cleandead").stdout == "Cleaning... 1 files.\n"
    assert (ws / "build/kept").exists() and not (ws / "build/dropped").exists()
