"""`run TARGET`, `test`, completion, and finding the build file."""

import subprocess

import pytest

from tests.workspace import HERMETIC

PROGRAMS = """
    [targets.app]
    outputs = ["app", "notes"]
    run = '''printf '#!/bin/sh\\necho "$PWD $MARK $*"; exit 7' >app; chmod +x app; touch notes'''
    [targets.two]
    run = 'cd "$HERMETIC_OUT"; echo "echo one" >one; echo "echo other" >other; chmod +x *'
"""


def test_run_starts_the_program_outside_with_its_arguments_and_status(ws):
    ws.manifest(PROGRAMS)
    ws.write("sub/file")
    for words in (("//app", "--", "-x", "y"), ("app", "-j1", "--", "-x", "y")):
        assert (
            ws.hermetic("run", *words, cwd="sub", env={"MARK": "m"}, code=7).stdout
            == f"{ws / 'sub'} m -x y\n"
        )
    assert "several programs (one, other)" in ws.hermetic("run", "//two", code=2).stderr
    ws.manifest(PROGRAMS + '    main = "other"')
    assert ws.hermetic("run", "//two").stdout == "other\n"
    assert ws.hermetic("run", "--", "//bin/echo", "hi").stdout == "hi\n"


def test_tests_run_only_when_asked_and_all_of_them_and_a_pass_is_cached(ws):
    ws.manifest("""
        [targets.app]
        run = "true"
        [targets.bad]
        test = true
        run = "echo expected 4, got 5; false"
        [targets.good]
        test = true
        run = "true"
    """)
    assert ws.build().ran == {"//app"}
    first = ws.hermetic("test", "-j1", "--json", "--junit", "t.xml", "--html", "t.html", code=1)
    assert first.statuses == {"//bad": "failed", "//good": "ran"}
    for shown in (first.stderr, (ws / "t.xml").read_text(), (ws / "t.html").read_text()):
        assert "expected 4, got 5" in shown
    assert ws.hermetic("test", "good", "--json").statuses == {"//good": "deep-hit"}


def test_build_takes_a_baseline(ws):
    ws.write("secret", "1")
    ws.manifest('[targets.t]\nrun = "cat secret"')
    ws.audit("--write-baseline", "known.json")
    assert len(ws.build("--baseline", "known.json").report["baselined"]) == 1


@pytest.mark.parametrize(
    ("words", "offered"),
    [
        ("a", ["app"]),
        ("//a", ["//app"]),
        ("//lib:", ["//lib:core"]),
        ("//lib :", ["core"]),
        ("lib : c", ["core"]),
    ],
)
def test_completion_takes_each_spelling_and_the_way_that_bash_splits_at_a_colon(ws, words, offered):
    ws.write("lib/hermetic.toml", '[targets.core]\nrun = "true"')
    ws.manifest('modules = ["lib"]\n[targets.app]\nrun = "true"')
    line = f"hermetic build {words}"
    env = {"COMP_WORDS": line, "COMP_CWORD": str(line.count(" ")), "_HERMETIC_COMPLETE": "bash_complete"}
    said = subprocess.run(HERMETIC, cwd=ws.root, env=ws.env | env, capture_output=True, text=True).stdout
    assert [row.removeprefix("plain,") for row in said.split()] == offered


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("notes.txt", "Dear reader,\nthis is prose.\n", "is in no format that hermetic reads"),
        ("main.c", "int main(void) { return 0; }\n", "is in no format that hermetic reads"),
        ("meson.build", "project('p', 'c')\n", "meson setup build"),
    ],
)
def test_a_file_in_no_known_format_is_called_that(ws, name, text, words):
    ws.write(name, text)
    assert words in ws.hermetic("targets", "-f", name, code=2).stderr


def test_with_no_manifest_the_folders_own_build_file_is_used(ws):
    ws.write("Makefile", "from-make:\n\ttouch $@\n")
    ws.write("build.ninja", "rule r\n  command = touch $out\nbuild from-ninja: r\n")
    assert ws.hermetic("targets").stdout == "from-ninja\n"
    ws.manifest('[targets.own]\nrun = "true"')
    assert ws.hermetic("targets").stdout == "//own\n"
