"""The rule for what a run is shown, without a mount."""

from pathlib import Path

import pytest

from sandbox import ABSENT, EPOCH, Disk, Grants, Layout, Project, RunView


def view_of(root: Path, files: list[str], grants: Grants) -> RunView:
    for name in files:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(name)
    return RunView(Project(Layout(str(root), "/workspace", ("",), (), f"{root}/.store", ()), Disk()), grants)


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
