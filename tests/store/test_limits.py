"""Past a limit comes a clear refusal or a marked cut, and big files stream.

HERMETIC_TEST_MEGABYTES sets the size of the big file.
"""

import os
import subprocess

from hermetic import limits
from tests.engine.caching.projects import assert_clean, cached, define, raw, rebuilt, remove, target
from tests.sandbox import processes
from tests.sandbox.barrier import BARRIER, Held

MEGABYTES = int(os.environ.get("HERMETIC_TEST_MEGABYTES", 256))  # more than the runner may use
RUNNER_KILOBYTES = 200_000


def runner_peak(build):
    """The sum of the peaks of the command and all its workers."""
    return sum(int(processes.status(pid, "VmHWM")[:-2] or 0) for pid in processes.family(build.pid))


def test_a_long_log_keeps_both_ends_with_a_mark_between_and_is_replayed_so(ws):
    noise = f"yes {'x' * 99} | head -c {MEGABYTES}M"
    define(ws, a=raw(f"echo the start; {noise}; echo the end"), t=target(BARRIER, deps=["//a"]))
    with Held(ws) as build:
        assert runner_peak(build) < RUNNER_KILOBYTES
        first = build.finish()
    for log in (first.stderr, cached(ws, "//a").stderr):
        assert log.index("the start") < log.index("cut here") < log.index("the end")
        assert limits.LOG_BYTES <= len(log) < limits.LOG_BYTES + 1000


def test_a_log_of_just_the_limit_is_whole(ws):
    define(ws, t=raw(f"yes '{'~' * 127}' | head -c {limits.LOG_BYTES}"))
    log = ws.build().stderr
    assert "cut here" not in log and log.count("~" * 127) == limits.LOG_BYTES // 128


def test_messages_past_the_limit_are_cut_with_a_mark(ws):
    calls = 2 * limits.LOG_BYTES // 100_000
    define(ws, t=raw(f"for n in $(seq {calls}); do hermetic log $(printf %0100000d 0); done"))
    for log in (ws.build().stderr, cached(ws).stderr):
        assert "cut here" in log[-1000:] and len(log) < limits.LOG_BYTES + 200_000


def test_a_request_over_the_limit_is_refused_and_the_next_is_answered(ws):
    words = " ".join(["$word"] * (limits.REQUEST_BYTES // 100_000 + 1))
    run = f"word=$(printf %0100000d 0); hermetic source {words} 2>&1 || echo $?; hermetic config-get key next"
    define(ws, t=target(run))
    refusal, status, answer = rebuilt(ws).splitlines()
    assert f"{limits.REQUEST_BYTES:,} bytes" in refusal
    assert (status, answer) == ("2", "next")


def test_a_big_input_and_output_stream(ws):
    with (ws / "big").open("wb") as big:
        big.seek(MEGABYTES << 20)
        big.write(b"end")
    copy = raw('cat big >"$HERMETIC_OUT/big"', "big")
    for comment in ("# made", "# restored from its blob"):
        define(ws, copy=copy, t=target(f"tail -c3 $(hermetic need //copy)/big; {BARRIER} {comment}"))
        with Held(ws) as build:
            peak = runner_peak(build)
            assert ("//copy" in build.finish().ran) == (comment == "# made")
        print(f"{comment}: {peak} kB")
        assert peak < RUNNER_KILOBYTES
        assert ws.output("t/out") == "end"
        assert (ws / "hermetic-out/copy/big").stat().st_size == (ws / "big").stat().st_size
        remove(ws / ".hermetic/build/cache")
    remove(ws / ".hermetic")


def test_outputs_nested_deeper_than_a_path_can_name_fail_the_run_and_leave_the_store_usable(ws, request):
    request.addfinalizer(lambda: subprocess.run(["rm", "-rf", ws.root], check=True))  # too deep for pytest
    nest = "perl -e 'chdir $ENV{HERMETIC_OUT}; for (1..3000) { mkdir q(d); chdir q(d) or die }'"
    define(ws, t=raw(nest), other=target("echo fine"))
    assert ws.build("-k", code=1).statuses == {"//t": "failed", "//other": "ran"}
    assert_clean(ws)
    assert not list((ws / ".hermetic/build/tmp").iterdir())
