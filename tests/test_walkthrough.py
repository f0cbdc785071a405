"""Runs the commands of a page of the manual in one shell, and holds each to the output that it shows."""

import re
import shutil
import subprocess
import sysconfig

from tests.home import home_folder
from tests.workspace import REPOSITORY

BREAK = "-- next command --\n"


def steps(page):
    blocks = re.findall(r"```console\n(.*?)```", (REPOSITORY / "docs" / page).read_text(), re.S)
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks), re.M)


def pattern(shown):
    lines = shown.splitlines(keepends=True)
    return "".join("(?:.*\n)*?" if line == "…\n" else re.escape(line).replace("…", ".*") for line in lines)


def follow(page, cwd, env):
    """Returns all that the commands printed."""
    script = "".join(f"{command}\nprintf %s '{BREAK}'\n" for command, _ in steps(page))
    env = env | {"PATH": f"{sysconfig.get_path('scripts')}:{env['PATH']}"}
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    printed = subprocess.run(["sh", "-c", script], cwd=cwd, env=env, text=True, **streams).stdout
    for (command, shown), output in zip(steps(page), printed.split(BREAK)[:-1], strict=True):
        assert re.fullmatch(pattern(shown), output), f"$ {command}\n{output}"
    return printed


def test_the_walkthrough_goes_from_red_to_green(ws):
    with home_folder() as home:
        printed = follow("walkthrough.md", REPOSITORY, ws.env | {"HOME": str(home)})
        assert list(home.iterdir()) == []
    assert re.findall(r"^exit (\d)", printed, re.M) == ["3", "3", "0", "4", "0", "0"]


def test_the_polyglot_example_downloads_once_and_then_works_offline(ws):
    built = shutil.ignore_patterns(".hermetic", "hermetic-out")
    shutil.copytree(REPOSITORY / "examples/polyglot", ws.root, ignore=built, dirs_exist_ok=True)
    printed = follow("cookbook.md", ws.root, ws.env)
    assert printed.count("ran //python:deps") == printed.count("ran //docs:deps") == 1
