"""A recipe's output names files that the user can open, and a long run's appears as it comes."""

import re
import shutil

from tests.sandbox.barrier import BARRIER, Held
from tests.workspace import Workspace


def test_paths_are_those_of_the_checkout_that_shows_the_log(ws, tmp_path):
    ws.write("lib/a.c", "#warning look\n")
    ws.write("lib/hermetic.toml", '[targets.t]\ninputs = ["a.c"]\nrun = "cc -fsyntax-only a.c $PWD/a.c"')
    ws.manifest('modules = ["lib"]')
    other = Workspace(shutil.copytree(ws.root, tmp_path / "other"))
    for checkout, ran in ((ws, {"//lib:t"}), (other, set())):
        result = checkout.build("--store", tmp_path / "store")
        assert result.ran == ran
        assert re.findall(r"(?m)^(.*):1:2: warning", result.stderr) == [str(checkout / "lib/a.c")] * 2


def test_the_only_running_recipe_shows_its_output_before_it_ends_and_only_once(ws):
    # The barrier is announced by the recipe's own output here, so it is reached only if that is shown.
    barrier = BARRIER.replace("hermetic log", "echo")
    ws.manifest(f"[targets.t]\nrun = '''echo early; {barrier}; echo late'''")
    with Held(ws) as held:
        lines = held.finish().stderr.splitlines()
    assert lines[:2] == ["running //t", "early"]
    assert lines.count("early") == lines.count("late") == 1
