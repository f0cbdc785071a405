"""Every access to an undeclared file is reported, and nothing else is."""

import os
import subprocess

import pytest

from tests.engine.caching.projects import cached, define, files, folder_in, link, target
from tests.sandbox.barrier import BARRIER, Held
from tests.workspace import Workspace

both_modes = pytest.mark.parametrize("mode", ["enforce", "record"])


def reported(ws, mode):
    """Each violation's path, with its process."""
    result = ws.build("--mode", mode, code=None)
    found = {violation["path"]: violation["process"] for violation in result.report["violations"]}
    assert result.code == (3 if found and mode == "enforce" else 0), result.stderr
    return found


@both_modes
@pytest.mark.parametrize(("module", "file"), [("helper", "helper.py"), ("kit.part", "kit/part.py")])
def test_an_undeclared_sibling_that_python_imports_is_named(ws, mode, module, file):
    files(ws, {"main.py": f"import {module}\n", file: "", "unrelated.py": ""})
    define(ws, t=target("python3 main.py", "main.py"))
    assert reported(ws, mode) == {file: "python3"}


@both_modes
@pytest.mark.parametrize("parent", ["/tmp", "/var/tmp"])
def test_an_undeclared_file_is_reported_by_whatever_path_it_is_named(mode, parent):
    with folder_in(parent) as home:
        ws = Workspace(home / "project")
        files(ws, dict.fromkeys(["sub/declared", "one", "two", "three", "four", "five", "six"], ""))
        ways = [
            "one",
            "sub/../two",
            "../workspace/three",
            "/workspace/four",
            "/proc/self/cwd/five",
            ws / "six",
        ]
        define(ws, t=target("\n".join(f"cat {way} || true" for way in ways), "sub"))
        assert set(reported(ws, mode)) == {"one", "two", "three", "four", "five", "six"}


@both_modes
def test_of_an_undeclared_and_a_missing_file_only_the_first_is_reported(ws, mode):
    ws.write("deep/er/undeclared")
    define(ws, t=target("cat deep/er/undeclared missing deep/missing /etc/missing /missing || true"))
    assert reported(ws, mode) == {"deep/er/undeclared": "cat"}


@both_modes
def test_the_undeclared_target_of_a_declared_link_is_reported(ws, mode):
    ws.write("real")
    link(ws / "link", "real")
    define(ws, t=target("cat link || true", "link"))
    assert reported(ws, mode) == {"real": "cat"}


@both_modes
def test_an_undeclared_link_to_a_declared_file_is_reported(ws, mode):
    ws.write("real")
    link(ws / "link", "real")
    define(ws, t=target("cat link || true", "real"))
    assert reported(ws, mode) == {"link": "cat"}


ACCESSES = {
    "a test": "[ -e x ] || true",
    "a read after a pattern": "echo *; read -r _ <x || true",
    "a read after a long listing": "ls -l; cat x || true",
    "running it": "./x || true",
    "a copy": "cp x y || true",
    "a move": "mv x y || true",
    "a hard link": "ln x y || true",
    "a read before its removal": "cat x || true; rm -f x",
    "a child that is left behind": "(cat x || true) & wait",
}


@both_modes
@pytest.mark.parametrize("access", ACCESSES)
def test_each_way_of_accessing_a_file_is_reported(ws, mode, access):
    ws.write("x", "#!/bin/sh\n", executable=True)
    define(ws, t=target(ACCESSES[access]))
    assert set(reported(ws, mode)) == {"x"}


def test_a_test_for_a_file_that_a_pattern_did_not_show_is_reported(ws):
    ws.write("x")
    define(ws, t=target("echo *; [ -e x ] || true"))
    assert reported(ws, "enforce") == {"x": "sh"}


@both_modes
def test_an_excluded_file_is_undeclared(ws, mode):
    files(ws, {"src/a": "", "src/b": ""})
    define(ws, t=target("cat src/a src/b || true", "src", "!src/b"))
    assert reported(ws, mode) == {"src/b": "cat"}


def test_one_targets_declaration_does_not_serve_another(ws):
    ws.write("x", "seen")
    define(ws, a=target("cat x", "x"), t=target("cat x || echo hidden", deps=["//a"]))
    assert ws.build("-j1", code=3).violations == {("//t", "undeclared-read", "x")}
    assert ws.output("t/out") == "hidden\n"


INNOCENT = {
    "a redirection": "echo new >x.o; cat x.o",
    "a compiler": "cc -c x.c; nm x.o",
    "a compiler and a clean-up": "cc -c x.c; rm x.o",
    "a compiler and a move": 'cc -c x.c; mv x.o "$HERMETIC_OUT"',
    "a copy over it": "cp x.c x.o; cat x.o",
    "a move over it": "echo new >y; mv y x.o; cat x.o",
    "a link over it": "ln -sf x.c x.o; cat x.o",
    "a removal": "rm -f x.o *.o",
    "a folder in its place": "rm -f x.o; mkdir x.o; touch x.o/y",
    "a new build folder": "mkdir build; cc -c x.c -o build/x.o; nm build/x.o",
    "a build folder if need be": "mkdir -p build; cc -c x.c -o build/x.o; nm build/x.o",
    "a build folder made afresh": "rm -rf build; mkdir build; echo new >build/x.o; rm -r build",
    "a file replaced, and its folder removed": "echo new >build/x.o; rm -rf build",
    "a long listing": "ls -lR; find . -size +1; du",
    "passing through": "cd build; cat ../x.c",
    "ignored files": "cat .git/HEAD __pycache__/x hermetic-out/.gitignore .hermetic/VERSION || true",
}


@both_modes
@pytest.mark.parametrize("step", INNOCENT)
def test_stale_files_that_a_run_does_not_use_are_no_violation(ws, mode, step):
    stale = dict.fromkeys(["x.o", "build/x.o", ".git/HEAD", "__pycache__/x"], "stale")
    files(ws, {"x.c": "int x;", **stale})
    define(ws, t=target(INNOCENT[step], "x.c"))
    assert reported(ws, mode) == {}
    assert "stale" not in ws.output("t/out")
    assert {path: (ws / path).read_text() for path in stale} == stale


@both_modes
def test_find_shows_no_internals_in_a_recipe_and_no_mount_in_the_checkout(ws, mode):
    files(ws, {"src/a.c": "", ".git/HEAD": ""})
    define(ws, t=target(f"find .; {BARRIER}", "**"))
    with Held(ws, "--mode", mode) as build:
        devices = subprocess.run(
            ["find", ".", "-printf", "%D\\n"], cwd=ws.root, capture_output=True, text=True
        )
        assert (devices.stderr, set(devices.stdout.split())) == ("", {str(ws.root.stat().st_dev)})
        build.finish()
    assert ws.output("t/out").split() == [".", "./hermetic.toml", "./src", "./src/a.c"]


NAMES = [
    "a b",
    "new\nline",
    "it's",
    'say "x"',
    "-rf",
    "$(touch x)",
    "\x1b[31m",
    "*[a]",
    "100%",
    "é",
    "\udcff\udcfe",
]


def test_odd_names_work_as_inputs_items_and_outputs(ws):
    files(ws, {f"in/{name}": name for name in NAMES})
    copy = {"foreach": "in/*", "run": 'cp -- "$HERMETIC_ITEM" "$HERMETIC_OUT"'}
    define(ws, copy=copy, t={"run": 'cp -- "$(hermetic need //copy)"/* "$HERMETIC_OUT"'})
    assert "\x1b" not in ws.build().stderr
    assert {file.name: os.fsdecode(file.read_bytes()) for file in (ws / "hermetic-out/t").iterdir()} == {
        name: name for name in NAMES
    }
    ws.write("unrelated")
    cached(ws)
    files(ws, {f"in/{name}": "edited" for name in NAMES})
    assert "\x1b" not in ws.hermetic("explain", "//t").stdout
    ws.build()
    assert {file.read_text() for file in (ws / "hermetic-out/t").iterdir()} == {"edited"}


def test_odd_names_stay_text_in_a_report(ws):
    files(ws, {**{f"in/{name}": "" for name in NAMES}, "list": "".join(f"in/{name}\0" for name in NAMES)})
    define(ws, t=target("xargs -0 cat <list 2>/dev/null || true", "list"))
    first = ws.build(code=3)
    assert len(first.violations) == len(NAMES)
    assert {f"in/{name}" for name in NAMES[:-1]} < {path for _, _, path in first.violations}
    assert "\x1b" not in first.stderr and "\nline" not in first.stderr
    assert first.stderr.encode() and first.stdout.encode()  # no stray byte in either
    ws.write("hermetic.toml", (ws / "hermetic.toml").read_text() + "\n")
    assert cached(ws, code=3).violations == first.violations


def test_a_checkout_with_an_odd_path_builds(tmp_path):
    ws = Workspace(tmp_path / "a b,c:d\\e\n'\udcff")
    ws.write("in", "text")
    define(ws, t=target("cat in", "in"))
    ws.build()
    assert ws.output("t/out") == "text"
    cached(ws)
