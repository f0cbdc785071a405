"""The rule for what a run is shown, without a mount."""

import random
import subprocess
from pathlib import Path

import pytest

from paths import Disk
from sandbox import Grants, Layout
from sandbox.rules.shown import ABSENT, EPOCH
from sandbox.rules.view import ProjectView, RunView


def view_of(root: Path, files: list[str], grants: Grants) -> RunView:
    for name in files:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(name)
    return RunView(ProjectView(Layout(str(root), "/workspace", (), f"{root}/.store", ()), Disk()), grants)


@pytest.mark.parametrize("record", [False, True])
def test_hidden_paths_are_absent_even_if_declared(tmp_path, record):
    grants = Grants(("**",), record=record, hidden=("dist", "*.o"))
    view = view_of(tmp_path, ["a.c", "a.o", "dist/old"], grants)
    assert [view.look(f"/workspace/{name}") for name in ("a.o", "dist", "dist/old")] == [ABSENT] * 3
    assert view.listing("/workspace").entries == {"a.c": "file"}


def test_given_times_are_shown_but_are_no_facts(tmp_path):
    timed = view_of(tmp_path, ["a", "b"], Grants(("*",), times={"a": 7}, default_time=5))
    plain = view_of(tmp_path, [], Grants(("*",)))
    assert [timed.look(f"/workspace/{name}").mtime_ns for name in "ab"] == [7, 5]
    assert plain.look("/workspace/a").mtime_ns == EPOCH * 10**9
    assert plain.look("/workspace/a").fact == timed.look("/workspace/a").fact


def test_an_input_has_no_extended_attributes(box):
    (box.root / "a").touch()
    script = "python3 -c 'import os; print(os.listxattr(\"a\"))'; tar --xattrs -cf /tmp/a.tar a"
    assert box.run(box.job(script, "a"))[0].log == b"[]\n"


def test_gitignore_is_read_as_git_reads_it(tmp_path):
    names = ["a", "b.x", "a b", "#c", "[d]"]
    lines = ["a", "/a", "a/", "*.x", "a/*", "a/**", "**/a/b.x", "a/**/b.x", "?.x", "[a-b]*", "[!a]*", "*"]
    lines += ["a b ", "#c", "\\#c", "\\[d]", "[", "[z-a]", "*/", "a/*/", "", "a**", "[]a]", "[[]d]"]
    paths = [*names[1:], *(f"{folder}/{name}" for folder in ("a", "a/a", "e", "e/a") for name in names[1:])]
    subprocess.run(["git", "init", "-q", tmp_path], check=True)
    project, dice = view_of(tmp_path, paths, Grants()).project, random.Random(0)
    for _ in range(60):
        for folder in (".", "a"):
            chosen = (dice.choice(["", "", "!"]) + line for line in dice.sample(lines, 3))
            (tmp_path / folder / ".gitignore").write_text("\n".join(chosen))
        check = ["git", "-c", "core.excludesFile=", "check-ignore", "--", *paths]
        ignored = subprocess.run(check, cwd=tmp_path, capture_output=True, text=True).stdout.splitlines()
        project.leftovers.forget()
        assert [path for path in paths if project.is_leftover(path)] == ignored
