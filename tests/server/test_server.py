"""The server as a process: when it starts and ends, and what it takes from each caller."""

import os
import random
import shutil
import signal
import socket
import stat
import time
from contextlib import contextmanager, suppress
from pathlib import Path

from tests.engine.caching.projects import assert_clean, define, raw, target
from tests.sandbox.processes import family, open_files, survivors
from tests.server.servers import server_pid, serving
from tests.workspace import REPOSITORY, Workspace

KILLS = int(os.environ.get("HERMETIC_TEST_KILLS", 6))


def copier(ws, text="one"):
    define(ws, t=target("cat in", "in"))
    ws.write("in", text)


def on_a_terminal(ws, *args, **env):
    """What the command wrote to standard error."""
    ours, theirs = os.openpty()
    process = ws.start(*args, stderr=theirs, env={"TERM": "xterm", "NO_COLOR": ""} | env)
    os.close(theirs)
    shown = b""
    with suppress(OSError):  # the terminal closes only if the server has let go of it too
        while data := os.read(ours, 4096):
            shown += data
    os.close(ours)
    process.communicate()
    assert process.returncode == 0, shown
    return shown


@contextmanager
def gate(ws):
    """//slow runs until its connection is closed. Yields a function that waits for it to connect."""
    with socket.create_server(("127.0.0.1", 0)) as listener:
        wait = f"bash -c 'cat </dev/tcp/127.0.0.1/{listener.getsockname()[1]}'"
        define(ws, slow=raw(wait, network=True, cache=False), quick=target("echo quick"))
        yield lambda: listener.accept()[0]


def test_it_starts_only_for_a_person_or_when_asked(served):
    ws = served
    copier(ws)
    del ws.env["HERMETIC_SERVER"]
    ws.env.pop("CI", None)
    ws.build()
    on_a_terminal(ws, "build", CI="true")
    on_a_terminal(ws, "build", HERMETIC_SERVER="off")
    assert server_pid(ws) is None
    assert b"\x1b[" in on_a_terminal(ws, "build")
    assert "\x1b[" not in ws.build().stderr  # a script uses the one that runs, and is no terminal to it
    ws.build(env={"HERMETIC_SERVER": "off"})
    status = ws.hermetic("server", "status", "--json").report
    assert status["commands"] == 2
    assert "on or off" in ws.hermetic("build", env={"HERMETIC_SERVER": "yes"}, code=2).stderr
    processes = family(status["pid"])
    ws.hermetic("server", "stop")
    assert not survivors(processes)
    assert server_pid(ws) is None
    assert not os.listdir(ws / ".hermetic/build/tmp")


def test_each_command_has_its_callers_environment_folder_and_umask(served):
    ws = served
    define(ws, t=target('echo "${WORD-unset}"', pass_env=["WORD"]))
    ws.write("sub/x")
    for word, cwd, umask in (("first", ".", 0o077), (None, "sub", 0o022), ("third", "sub", 0o027)):
        name = f"{word}.xml"
        ws.hermetic("build", "--junit", name, env={"WORD": word} if word else {}, cwd=cwd, umask=umask)
        assert ws.output("t/out") == f"{word or 'unset'}\n"
        assert stat.S_IMODE((ws / cwd / name).stat().st_mode) == 0o666 & ~umask
    assert ws.hermetic("server", "status", "--json").report["commands"] == 3


def test_a_caller_with_other_limits_is_not_served_under_the_servers(served):
    ws = served
    define(ws, t=target("nice", cache=False))
    ws.build()
    usual, first = int(ws.output("t/out")), server_pid(ws)
    ws.build(env={"HERMETIC_SERVER": ""}, preexec_fn=lambda: os.nice(1))
    assert (int(ws.output("t/out")), server_pid(ws)) == (usual + 1, first)
    ws.build(preexec_fn=lambda: os.nice(2))
    assert int(ws.output("t/out")) == usual + 2
    assert server_pid(ws) not in (first, None)


def test_it_holds_nothing_of_a_caller_and_only_its_owner_reaches_it(tmp_path):
    with serving(Workspace(tmp_path.joinpath(*["long" * 20] * 4))) as ws:
        copier(ws)
        reader, writer = os.pipe()
        ws.build(pass_fds=[writer])  # it returns only once both of its own pipes are closed
        os.close(writer)
        assert os.read(reader, 1) == b""
        os.close(reader)
        status = ws.hermetic("server", "status", "--json").report
        assert [open_files(status["pid"])[number] for number in range(3)] == [os.devnull] * 3
        assert os.readlink(f"/proc/{status['pid']}/cwd") == "/"
        for path in (Path(status["socket"]), Path(status["socket"]).parent):
            assert (path.stat().st_uid, path.stat().st_mode & 0o077) == (os.geteuid(), 0)


def test_a_second_client_waits_and_an_interrupt_or_a_kill_stops_the_runs(served):
    ws = served
    with gate(ws) as connected:
        for number in (signal.SIGINT, signal.SIGKILL):
            first = ws.start("build", "--json", "slow")
            with connected() as recipe:
                second, impatient = ws.start("build", "quick"), ws.start("build", "quick")
                for waiter in (second, impatient):
                    said = waiter.stderr.readline().decode()
                    assert f"waiting for `hermetic build --json slow` (process {first.pid})" in said
                impatient.send_signal(signal.SIGINT)
                ws.finish(impatient, code=130)
                first.send_signal(number)
                assert recipe.recv(1) == b""
            stopped = ws.finish(first, code=130 if number == signal.SIGINT else -number)
            assert stopped.report["error"] == "interrupted"
            ws.finish(second)
            assert ws.output("quick/out") == "quick\n"


def test_stop_ends_a_running_build(served):
    with gate(served) as connected:
        build = served.start("build", "slow")
        with connected() as recipe:
            served.hermetic("server", "stop")
            assert recipe.recv(1) == b""
        served.finish(build, code=130)


def test_it_leaves_when_its_store_or_workspace_is_gone(served):
    ws = served
    for gone in (ws / ".hermetic", ws.root):
        copier(ws)
        ws.build()
        processes = family(server_pid(ws))
        shutil.rmtree(gone)
        assert not survivors(processes)


def test_it_leaves_when_hermetic_changes_and_when_idle(served, tmp_path):
    ws, installed = served, tmp_path / "installed"
    for package in ("hermetic", "paths", "sandbox"):
        shutil.copytree(REPOSITORY / package, installed / package)
    copier(ws)
    ws.build()
    other = server_pid(ws)
    ws.env["PYTHONPATH"] = str(installed)
    ws.build()
    old = server_pid(ws)
    assert old != other
    with open(installed / "hermetic/server/daemon.py", "a") as file:
        file.write(
            "\nimport sys; print('upgraded', file=open(sys.argv[2] + '/mark', 'w')); IDLE_SECONDS = 1\n"
        )
    ws.build()
    assert (ws / "mark").exists()
    assert not survivors([other, old, *filter(None, [server_pid(ws)])])


def test_kills_at_random_moments_lose_nothing(served):
    ws, dice = served, random.Random(0)
    both = 'cat "$(hermetic need //a)/out" "$(hermetic need //b)/out"'
    define(ws, a=target("cat a", "a"), b=target("cat b", "b"), t=target(both, deps=["//a", "//b"]))
    ws.write("b", "b")
    for number in range(KILLS):
        ws.write("a", f"before {number}")
        ws.build()
        assert ws.output("t/out") == f"before {number}b"
        pid = server_pid(ws)
        ws.write("a", f"during {number}")
        began = time.monotonic()
        ws.build()
        ws.write("a", f"after {number}")
        usual, build = time.monotonic() - began, ws.start("build", "--json")
        time.sleep(dice.uniform(0.2, 1.2) * usual)  # the moment is the input, and any moment must do
        processes = family(pid)
        os.kill(pid, signal.SIGKILL)
        result = ws.finish(build, code=None)
        assert result.code == 0 or "the server died" in result.stderr, result.stderr
        assert ws.output("t/out") == f"after {number}b"
        assert not survivors(processes)
        assert ws.build().statuses["//b"] == "deep-hit"
    assert_clean(ws)
