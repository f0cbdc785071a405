"""However a run or a build ends, it ends at once and leaves no process or mount."""

import os
import signal

import pytest

from tests.engine.caching.projects import assert_clean, define, files, raw, target
from tests.sandbox import processes
from tests.sandbox.barrier import BARRIER, Held, build_through

STRAGGLERS = "sleep 1000 & setsid sh -c 'trap \"\" TERM HUP INT; sleep 1000' &"


def assert_nothing_left(ws, pids):
    assert processes.survivors([*pids, *processes.with_mounts_in(ws.root)]) == []


def test_a_run_ends_with_its_recipe_and_takes_its_children_along(ws):
    define(ws, a=target(f"{STRAGGLERS}\n{BARRIER}"), t=target(BARRIER, deps=["//a"]))
    with Held(ws) as build:
        family = processes.family(build.pid)
        stragglers = [pid for pid in family if "sleep" in processes.read(pid, "cmdline")]
        build.advance()
        assert len(stragglers) >= 2
        assert [pid for pid in stragglers if processes.read(pid, "cmdline")] == []
        build.finish()
    assert processes.with_mounts_in(ws.root) == []


@pytest.mark.parametrize(
    ("number", "codes"),
    [(signal.SIGINT, [130]), (signal.SIGTERM, [-15, 130, 143]), (signal.SIGKILL, [-9])],
    ids=["SIGINT", "SIGTERM", "SIGKILL"],
)
def test_a_signal_leaves_nothing_behind_and_the_next_build_works(ws, number, codes):
    define(ws, a=target(f"{STRAGGLERS}\n{BARRIER}; echo a"), t=target("cat $(hermetic need //a)/out"))
    with Held(ws, "//t", preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)) as build:
        family = processes.family(build.pid)
        assert processes.with_mounts_in(ws.root)
        build.process.send_signal(number)
        assert build.wait(code=None).code in codes
    assert_nothing_left(ws, family)
    assert build_through(ws).ran == {"//a", "//t"}
    assert not list((ws / ".hermetic/build/tmp").iterdir())
    assert_clean(ws)


def test_killing_the_file_server_in_mid_read_fails_the_build_and_hangs_nothing(ws):
    ws.write("big", bytes(8 << 20))
    define(ws, t=target(f"exec <big; head -c1 >/dev/null; {BARRIER}; cat | wc -c", "big"))
    with Held(ws) as build:
        family, servers = processes.family(build.pid), processes.file_servers(build.pid)
        for server in servers:
            os.kill(server, signal.SIGSTOP)  # so that the recipe is left waiting for an answer
        build.release()
        for server in servers:
            os.kill(server, signal.SIGKILL)
        assert "file server" in build.wait(code=1).target("//t")["error"]
    assert_nothing_left(ws, family)
    assert build_through(ws).ran == {"//t"}
    assert int(ws.output("t/out")) == (8 << 20) - 1


@pytest.mark.parametrize("generation", [1, 2, 3, 4])
def test_killing_any_process_between_build_and_recipe_fails_only_that_run(ws, generation):
    define(ws, t=target(f"echo half; {BARRIER}; echo whole"))
    with Held(ws) as build:
        family = processes.family(build.pid)
        line = [next(pid for pid in family if processes.status(pid, "Name") == "sh")]
        while line[0] != build.pid:
            line.insert(0, int(processes.status(line[0], "PPid")))
        os.kill(line[generation], signal.SIGKILL)
        assert build.wait(code=1).statuses == {"//t": "failed"}
    assert_nothing_left(ws, family)
    build_through(ws)
    assert ws.output("t/out") == "half\nwhole\n"


def test_a_thousand_instant_runs_leave_no_zombie_and_no_descriptor(ws):
    files(ws, {f"in/{number}": "" for number in range(1000)})
    define(ws, many=raw("true", foreach="in/*"), t=target(BARRIER, deps=["//many"]))
    with Held(ws, "-j16") as build:
        family = processes.family(build.pid)
        assert [pid for pid in family if processes.status(pid, "State").startswith("Z")] == []
        assert max(len(processes.open_files(pid)) for pid in family) < 100
        assert len(build.finish().ran) == 1002
    assert_nothing_left(ws, family)


CAUSES = {
    "a missing program": ("#!/bin/sh\nno-such-tool\n", 0o755, ["no-such-tool", "not found"]),
    "a missing interpreter": ("#!/usr/bin/no-such-shell\n", 0o755, ["interpreter", "no-such-shell"]),
    "a missing interpreter behind env": ("#!/usr/bin/env no-such-shell\n", 0o755, ["no-such-shell"]),
    "CRLF": ("#!/bin/sh\r\ntrue\r\n", 0o755, ["script", "CRLF"]),
    "CRLF behind env": ("#!/usr/bin/env sh\r\ntrue\r\n", 0o755, ["script", "CRLF"]),
    "CRLF after an option": ("#!/bin/sh -e\r\ntrue\r\n", 0o755, ["script", "CRLF"]),
    "no executable bit": ("#!/bin/sh\n", 0o644, ["script", "not executable"]),
    "a crash": ("#!/bin/sh\nkill -SEGV $$\n", 0o755, ["SIGSEGV"]),
}


@pytest.mark.parametrize("cause", CAUSES)
@pytest.mark.parametrize("table", [{"recipe": "script"}, raw("./script", "script")], ids=["recipe", "run"])
def test_the_message_names_the_real_cause(ws, cause, table):
    text, mode, words = CAUSES[cause]
    ws.write("script", text).chmod(mode)
    define(ws, t=table)
    error = ws.build(code=1).target("//t")["error"]
    assert all(word in error for word in words), error
