import os
import shutil
import tomllib

import pytest

from tests.workspace import REPOSITORY


def target(ws):
    return tomllib.loads((ws / "hermetic.toml").read_text())["targets"]["//build"]


def test_a_command_keeps_its_words_and_the_checkout_is_untouched(ws):
    name = 'it\'s a "file" $x'
    ws.write(name, "text\n")
    ws.write("unrelated")
    ws.write("out/old")
    ws.hermetic("init", "--", "cp", name, "out/copy")
    assert ws.output("build/out/copy") == "text\n"
    assert name in target(ws)["inputs"] and "unrelated" not in target(ws)["inputs"]
    assert os.listdir(ws / "out") == ["old"]
    assert "ran twice" not in ws.build("--no-cache").stderr


def test_a_source_that_the_command_edits_or_removes_is_no_output(ws):
    ws.write("version", "dev\n")
    ws.write("stale.txt")
    ws.hermetic("init", "--", "sed -i s/dev/1.0/ version && rm -f stale.txt && cp version VERSION")
    assert (target(ws)["inputs"], target(ws)["outputs"]) == (["version"], ["VERSION"])
    assert ws.output("build/VERSION") == "1.0\n"


def test_a_file_that_the_command_must_remove_is_an_input(ws):
    ws.write("unwanted")
    ws.hermetic("init", "--", "rm unwanted && echo done >log")
    assert (target(ws)["inputs"], target(ws)["outputs"]) == (["unwanted"], ["log"])


def test_a_failing_command_shows_its_log_and_leaves_no_manifest(ws):
    stderr = ws.hermetic("init", "--", "sh", "-c", "echo $((6 * 7)); exit 9", code=1).stderr
    assert "42" in stderr and "no manifest was written" in stderr
    assert not (ws / "hermetic.toml").exists()


@pytest.mark.parametrize(
    ("file", "command"),
    [
        ("Makefile", "hermetic build -f Makefile"),
        ("CMakeLists.txt", "-G Ninja"),
        ("meson.build", "meson setup"),
    ],
)
def test_a_build_that_needs_no_manifest_is_given_its_command(ws, file, command):
    ws.write(file)
    assert command in ws.hermetic("init").stderr
    assert os.listdir(ws.root) == [file]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{", "package.json: cannot be parsed"),
        ('{"scripts": {"build": "x"}, "dependencies": {"x": "1"}}', "run `npm install` first"),
    ],
)
def test_a_project_that_cannot_build_yet_is_told_why(ws, text, message):
    ws.write("package.json", text)
    assert message in ws.hermetic("init", code=2).stderr
    assert os.listdir(ws.root) == ["package.json"]


def test_leftovers_that_make_the_command_fail_are_hidden(ws):
    ws.write("text", "new\n")
    for name in ("liba.so", "libb.so"):
        ws.write(f"{name}.1", "old\n")
        (ws / name).symlink_to(f"{name}.1")
    ws.hermetic("init", "--", "for x in a b; do cp text lib$x.so.1; ln -s lib$x.so.1 lib$x.so; done")
    assert ws.output("build/libb.so") == "new\n"


def test_an_object_file_is_an_output_if_the_command_makes_nothing_else(ws):
    ws.write("a.c", "int a;\n")
    ws.hermetic("init", "cc", "-c", "a.c")
    assert (ws / "hermetic-out/build/a.o").is_file()


def test_a_tool_that_a_script_starts_gets_its_cache_and_only_its_program_is_kept(ws):
    shutil.copytree(REPOSITORY / "examples/cookbook/cargo", ws.root, dirs_exist_ok=True)
    ws.write("build.sh", "#!/bin/sh\ncargo build --offline --release --verbose\n", executable=True)
    ws.hermetic("init", "./build.sh")
    assert target(ws)["tool-caches"] == ["target"]
    kept = (ws / "hermetic-out/build").resolve()
    assert [path for path in kept.rglob("*") if path.is_file()] == [kept / "target/release/greet"]
    ws.write("src/bin/other.rs", "fn main() {}\n")
    log = ws.build().stderr
    assert "--crate-name other" in log and "--crate-name greet" not in log


def test_a_build_that_stops_for_want_of_git_is_given_it(ws):
    ws.write(".git/HEAD", "ref: refs/heads/trunk\n")
    ws.hermetic("init", "--", "test -d .git && cp .git/HEAD version")
    assert target(ws)["inputs"] == [".git"]


def test_a_new_test_in_any_folder_runs_and_an_audit_repeats_none(ws):
    ws.write("package.json", '{"scripts": {"test": "find . -name \'*.check\' | xargs -rn1 sh"}}')
    ws.write("README")
    ws.hermetic("init")
    assert not ws.audit().ran
    ws.write("new/place/red.check", "echo it is red; false")
    assert "it is red" in ws.hermetic("test", code=1).stderr
