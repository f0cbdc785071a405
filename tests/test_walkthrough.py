"""Runs the commands of docs/walkthrough.md in one shell, and holds each to the output that the page shows."""

import re
import subprocess
import sysconfig

from tests.home import home_folder
from tests.workspace import REPOSITORY

BREAK = "-- next command --\n"


def steps():
    blocks = re.findall(r"```console\n(.*?)```", (REPOSITORY / "docs/walkthrough.md").read_text(), re.S)
    return re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", "".join(blocks), re.M)


def pattern(shown):
    lines = shown.splitlines(keepends=True)
    return "".join("(?:.*\n)*?" if line == "…\n" else re.escape(line).replace("…", ".*") for line in lines)


def test_the_walkthrough_goes_from_red_to_green(ws):
    script = "".join(f"{command}\nprintf %s '{BREAK}'\n" for command, _ in steps())
    with home_folder() as home:
        env = ws.env | {"HOME": str(home), "PATH": f"{sysconfig.get_path('scripts')}:{ws.env['PATH']}"}
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        printed = subprocess.run(["sh", "-c", script], cwd=REPOSITORY, env=env, text=True, **streams).stdout
        assert list(home.iterdir()) == []
    for (command, shown), output in zip(steps(), printed.split(BREAK)[:-1], strict=True):
        assert re.fullmatch(pattern(shown), output), f"$ {command}\n{output}"
    assert re.findall(r"^exit (\d)", printed, re.M) == ["3", "3", "0", "4", "0", "0"]
