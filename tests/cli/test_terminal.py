"""What a person at a terminal gets: live progress, and `hermetic shell`."""

import os
import re
import socket
import termios
from contextlib import contextmanager, suppress

import pyte
import pytest

COLOUR = re.compile(rb"\x1b\[[0-9;]*m")


class Terminal:
    """A command on a pseudo-terminal, and the screen that it paints."""

    def __init__(self, ws, *args, **env):
        self.master, slave = os.openpty()
        termios.tcsetwinsize(slave, (40, 100))
        self.screen, self.raw = pyte.Screen(100, 40), b""
        self.stream = pyte.ByteStream(self.screen)
        env = {"TERM": "xterm", "NO_COLOR": ""} | env
        self.process = ws.start(*args, env=env, preexec_fn=lambda: os.login_tty(slave))
        os.close(slave)

    @property
    def lines(self):
        return [line.rstrip() for line in self.screen.display if line.strip()]

    def read(self):
        data = b""
        with suppress(OSError):  # how a terminal says that the other side has closed
            data = os.read(self.master, 4096)
        self.raw += data
        self.stream.feed(data)
        return data

    def wait_for(self, pattern):
        while not re.search(pattern, "\n".join(self.lines), re.M):
            assert self.read(), self.lines

    def type(self, text):
        os.write(self.master, text.encode())

    def finish(self):
        while self.read():
            pass
        os.close(self.master)
        self.process.communicate()
        return self.process.returncode


@contextmanager
def held_recipe(ws):
    """//slow runs for as long as its connection to the socket is open."""
    with socket.create_server(("127.0.0.1", 0)) as gate:
        ws.manifest(f"""
            [targets."//first"]
            run = 'printf "\\033[2J\\033[31m[bold]red\\033[0m\\nsecond line\\n"'
            [targets."//slow"]
            deps = ["//first"]
            network = true
            cache = false
            run = 'hermetic log waiting; bash -c "cat < /dev/tcp/127.0.0.1/{gate.getsockname()[1]}"'
            """)
        yield gate


@pytest.mark.parametrize("no_color", ["", "1"])
def test_progress_shows_what_is_running_and_leaves_only_the_plain_lines(ws, no_color):
    with held_recipe(ws) as gate:
        terminal = Terminal(ws, "build", NO_COLOR=no_color)
        terminal.wait_for(r"^//slow: waiting\n.*1/2, 1 running\n.* s  //slow$")
        gate.accept()[0].close()
    assert terminal.finish() == 0
    assert [re.sub(r" \(.* s\)", "", line) for line in terminal.lines] == [
        "ran //first",
        "[bold]red",
        "second line",
        "//slow: waiting",
        "ran //slow",
        "ok: 2 ran",
    ]
    assert bool(COLOUR.search(terminal.raw)) == (not no_color)
    assert not terminal.screen.cursor.hidden


def test_an_interrupt_takes_the_display_away_and_gives_the_cursor_back(ws):
    with held_recipe(ws):
        terminal = Terminal(ws, "build")
        terminal.wait_for(r"1 running\n.*//slow$")
        terminal.type("\x03")
        assert terminal.finish() == 130
    assert not terminal.screen.cursor.hidden and not any("running" in line for line in terminal.lines)


def test_a_dumb_terminal_gets_no_control_sequence(ws):
    with held_recipe(ws) as gate:
        terminal = Terminal(ws, "build", TERM="dumb")
        gate.accept()[0].close()
    assert terminal.finish() == 0
    assert b"\x1b" not in terminal.raw and "second line" in terminal.lines


@pytest.fixture
def project(ws):
    ws.write("declared", "visible\n")
    ws.write("other", "hidden words\n")
    ws.manifest("""
        [targets."//dep"]
        run = 'echo from-dep > $HERMETIC_OUT/file'
        [targets."//a"]
        inputs = ["declared"]
        deps = ["//dep"]
        env = { FLAVOUR = "mint" }
        run = 'cp declared $HERMETIC_OUT'
        """)
    return ws


def test_a_shell_has_the_targets_inputs_dependencies_and_environment_and_keeps_nothing(project):
    terminal = Terminal(project, "shell", "//a")
    terminal.wait_for(r"hermetic\$$")
    terminal.type("echo $PWD $FLAVOUR $(cat declared $(hermetic need //dep)/file); echo edited > declared\n")
    terminal.wait_for("^/workspace mint visible from-dep$")
    terminal.type("exit 7\n")
    assert terminal.finish() == 7
    assert (project / "declared").read_text() == "visible\n"
    assert project.build("//a").ran == {"//a"}


def test_a_shell_hides_and_reports_an_undeclared_file(project):
    with project.write("script", "cat other\n").open() as script:
        result = project.hermetic("shell", "//a", stdin=script, code=3)
    assert "hidden words" not in result.stdout and 'add "other" to inputs of //a' in result.stderr
