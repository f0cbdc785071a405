"""Whatever the server does, the build is right and there is one warning."""

import itertools
import signal
import threading

import pytest

from hermetic.remote.reapi.messages import pb
from tests.remote.projects import WORDS, bulky, consume, farm, one_step, publish, two_steps, warnings
from tests.remote.servers import Casd, Gate, Proxy

QUICKLY = ("--remote-timeout", "0.5")


def everything(ws, server, *args):
    return publish(ws, server, "--remote-exec", server.url, *args)


@pytest.mark.parametrize("use", [consume, publish, farm, everything])
def test_a_server_that_is_down(ws, casd, use):
    two_steps(ws)
    casd.kill()
    result = use(ws, casd)
    assert result.ran == {"//upper", "//twice"}
    assert ws.output("twice/twice") == "WORDS\nWORDS\n"
    (warning,) = warnings(result)
    assert f"{casd.url} cannot be reached" in warning
    assert not warnings(consume(ws, casd))


def test_a_server_that_never_answers(ws, proxy):
    two_steps(ws)
    result = everything(ws, proxy(fault=Proxy.stall), *QUICKLY)
    assert result.ran == {"//upper", "//twice"}
    (warning,) = warnings(result)
    assert "0.5 s late" in warning


@pytest.mark.parametrize("fault", ["killed", "stalled", "crawling"])
@pytest.mark.parametrize("use", [consume, publish, farm])
def test_a_server_that_fails_in_mid_transfer(ws, clone, casd, proxy, fault, use):
    content = bulky(ws)
    if use is consume:
        publish(ws, casd)
    faults = {
        "killed": lambda _: casd.kill(),
        "stalled": Proxy.stall,
        "crawling": lambda wire: wire.stall(0.5),
    }
    other, wire = clone(), proxy(after=len(content) // 2, fault=faults[fault])
    result = use(other, wire, *QUICKLY)
    assert wire.struck
    assert result.ran == {"//it"}
    assert (other / "hermetic-out/it/bulk").read_bytes() == content
    assert len(warnings(result)) == 1
    other.hermetic("fsck")


def test_an_upload_that_was_cut_short_is_no_hit_and_is_finished_later(ws, clone, casd, proxy):
    content = bulky(ws)
    publish(ws, proxy(after=len(content) // 2, fault=Proxy.close))
    result = consume(clone(), casd)
    assert result.ran and not warnings(result)
    publish(ws, casd)
    assert not consume(clone(), casd).ran


@pytest.mark.parametrize("fault", ["lost", "damaged"])
def test_a_bad_output_blob_costs_only_its_own_target(ws, clone, casd, fault):
    two_steps(ws)
    publish(ws, casd)
    casd.blob(WORDS * 2).unlink() if fault == "lost" else casd.damage(WORDS * 2)
    other = clone()
    result = consume(other, casd)
    assert result.statuses == {"//upper": "remote-hit", "//twice": "ran"}
    assert other.output("twice/twice") == "WORDS\nWORDS\n"
    assert len(warnings(result)) == 1
    other.hermetic("fsck")


def test_a_server_that_has_lost_everything_is_filled_again(ws, clone, casd):
    two_steps(ws)
    publish(ws, casd)
    for blob in casd.blobs():
        blob.unlink()
    result = publish(clone(), casd)
    assert result.ran == {"//upper", "//twice"}
    result = consume(clone(), casd)
    assert not result.ran and not warnings(result)


def test_a_lost_output_that_is_rebuilt_to_other_bytes_is_followed(ws, clone, casd):
    ws.manifest("""
        [targets."//a"]
        run = 'head -c 16 /dev/urandom | od > "$HERMETIC_OUT/a"'
        [targets."//b"]
        deps = ["//a"]
        run = '{ cat "$(hermetic need //a)/a"; echo; } > "$HERMETIC_OUT/b"'
    """)
    publish(ws, casd)
    casd.blob(ws.output("a/a").encode()).unlink()
    other = clone()
    consume(other, casd)
    assert other.output("b/b") == other.output("a/a") + "\n" != ws.output("b/b")


def test_a_server_that_runs_nothing_still_serves_as_a_cache(ws, clone, tmp_path, started):
    server = started(Casd(tmp_path / "casd", executes=False))
    two_steps(ws)
    result = everything(ws, server)
    assert result.ran == {"//upper", "//twice"}
    assert len(warnings(result)) == 1
    assert not consume(clone(), server).ran


def test_an_interrupt_does_not_wait_for_the_server(ws, proxy):
    content, stalled = bulky(ws), threading.Event()
    wire = proxy(after=len(content) // 2, fault=lambda wire: stalled.set() or wire.stall())
    flags = ("--remote-cache", wire.url, "--remote-upload", "clean", "--remote-timeout", "3600")
    build = ws.start("build", *flags)
    assert stalled.wait(60)
    build.send_signal(signal.SIGINT)
    ws.finish(build, code=130)


def pending(stage):
    metadata = pb.Any(value=pb.ExecuteOperationMetadata(stage=stage).SerializeToString())
    return pb.Operation(name="pending", metadata=metadata).SerializeToString()


QUEUED, EXECUTING = pending(2), pending(3)


def test_a_farm_with_no_worker_is_not_waited_for(ws, casd, started):
    two_steps(ws)
    gate = started(Gate(casd, Execute=lambda _: [QUEUED], WaitExecution=lambda _: [QUEUED]))
    result = farm(ws, gate, *QUICKLY)
    assert result.ran == {"//upper", "//twice"}
    (warning,) = warnings(result)
    assert "started no run" in warning


def test_a_farm_that_falls_silent_in_mid_run_is_not_waited_for(ws, casd, started):
    running, over = threading.Event(), threading.Event()

    def execute(_):
        running.set()
        yield EXECUTING
        over.wait()

    def judge(method, headers):
        if running.is_set():
            over.wait()

    two_steps(ws)
    try:
        result = farm(ws, started(Gate(casd, judge, Execute=execute)), *QUICKLY)
    finally:
        over.set()
    assert result.ran == {"//upper", "//twice"}
    (warning,) = warnings(result)
    assert "late" in warning


def test_a_run_is_followed_past_the_deadline_and_across_a_closed_stream(ws, casd, started):
    states, asked = [], itertools.count()

    def execute(call):
        states.extend(call.forward())
        return [EXECUTING]

    gate = started(
        Gate(casd, Execute=execute, WaitExecution=lambda _: states if next(asked) > 2 else [EXECUTING])
    )
    one_step(ws, "true")
    result = farm(ws, gate, "--remote-timeout", "2")
    assert result.statuses == {"//it": "ran-remote"} and not warnings(result)
