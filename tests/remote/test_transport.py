import random
import subprocess
import sys

import pytest
import trio
import trio.testing

from hermetic.remote.reapi import merkle
from hermetic.remote.reapi.action import action
from hermetic.remote.reapi.breaker import Breaker, GivenUpError
from hermetic.remote.reapi.connection import Connection
from hermetic.remote.reapi.limits import BATCH_BYTES
from hermetic.remote.reapi.messages import BadAnswerError, Digest, RefusedError
from tests.remote.projects import with_client
from tests.remote.servers import Casd, Proxy

SMALL, LARGE = 1000, 9 << 20


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def named(*blobs):
    return {Digest.of(blob): blob for blob in blobs}


def put(server, *blobs, **options):
    assert with_client(server, lambda client: client.blobs.upload(named(*blobs)), **options) == []


def test_blobs_of_every_size_come_back(casd):
    edge = BATCH_BYTES - 128
    blobs = [noise(size) for size in (0, 1, SMALL, edge, edge + 1, 4 << 20, LARGE + 1)]
    put(casd, *blobs)

    async def read(client):
        for blob in blobs:
            assert await client.blobs.read(Digest.of(blob)) == blob

    assert with_client(casd, read) == []


def test_concurrent_callers_share_requests(casd, monkeypatch):
    methods, call = [], Connection.call
    monkeypatch.setattr(Connection, "call", lambda *args: methods.append(args[1]) or call(*args))
    blobs = [noise(SMALL, seed) for seed in range(500)]

    async def upload(client):
        async with trio.open_nursery() as nursery:
            for blob in blobs:
                nursery.start_soon(client.blobs.upload, named(blob))

    assert with_client(casd, upload) == []
    assert len(casd.blobs()) >= 500
    assert len(methods) < 20


def test_a_blob_is_sent_once(proxy):
    wire, blob = proxy(), noise(LARGE)

    async def upload(client):
        async with trio.open_nursery() as nursery:
            for _ in range(3):
                nursery.start_soon(client.blobs.upload, named(blob))

    with_client(wire, upload)
    put(wire, blob)
    assert LARGE < len(wire.sent) < 1.1 * LARGE


@pytest.mark.parametrize("size", [SMALL, LARGE])
@pytest.mark.parametrize("fault", ["lost", "does not match"])
def test_a_bad_blob_is_refused_and_spoils_no_other(casd, size, fault):
    bad, good = noise(size), b"good"
    put(casd, bad, good)
    casd.blob(bad).unlink() if fault == "lost" else casd.damage(bad)

    async def read(client):
        with pytest.raises(BadAnswerError, match=fault):
            await client.blobs.read(Digest.of(bad))
        assert await client.blobs.read(Digest.of(good)) == good

    assert with_client(casd, read) == []


@pytest.mark.parametrize("size", [SMALL, LARGE])
def test_a_file_that_has_changed_is_not_sent(casd, tmp_path, size):
    (tmp_path / "file").write_bytes(noise(size, seed=1))

    async def upload(client):
        with pytest.raises(OSError, match="changed"):
            await client.blobs.upload({Digest.of(noise(size)): str(tmp_path / "file")})

    assert with_client(casd, upload) == []
    assert not casd.blob(noise(size)).exists()


@pytest.mark.parametrize("fault", [Proxy.close, Proxy.stall])
@pytest.mark.parametrize("direction", ["up", "down"])
def test_a_stream_that_breaks_gives_the_server_up_once(casd, proxy, fault, direction):
    blob = noise(LARGE)
    if direction == "down":
        put(casd, blob)

    async def transfer(client):
        for _ in range(2):
            with pytest.raises(GivenUpError):
                await (
                    client.blobs.upload(named(blob))
                    if direction == "up"
                    else client.blobs.read(Digest.of(blob))
                )

    assert len(with_client(proxy(after=LARGE // 2, fault=fault), transfer, timeout=1)) == 1


def test_instances_are_apart(tmp_path, started):
    server = started(Casd(tmp_path / "casd", "--local-server-instance=team/a", executes=False))
    put(server, noise(SMALL), noise(LARGE), instance="team/a")

    async def read(client):
        assert await client.blobs.read(Digest.of(noise(LARGE))) == noise(LARGE)

    assert with_client(server, read, instance="team/a") == []
    with pytest.RaisesGroup(RefusedError):
        with_client(server, read, instance="another")


def test_a_command_runs_on_its_input_root(casd):
    script = b"cp -R given out; ln -s nowhere out/link; echo said"
    nodes = {"run": merkle.File(Digest.of(script)), "given/empty": None}
    nodes |= {"given/a/tool": merkle.File(Digest.of(b"tool"), True)}
    nodes |= {name: merkle.Link(f"usr/{name}") for name in ("bin", "lib", "lib64")}
    root, folders = merkle.encode(nodes)
    run = action(["/bin/sh", "run"], folders=["out"], root=root, platform={"OSFamily": "linux"})

    async def execute(client):
        await client.blobs.upload(run.blobs | folders | named(script))
        with pytest.raises(RefusedError):  # an input is missing
            await client.executor.execute(run.digest)
        await client.blobs.upload(named(b"tool"))
        result = (await client.executor.execute(run.digest)).result
        assert await client.blobs.read(Digest.read(result.stdout_digest)) == b"said\n"
        tree = await client.blobs.read(Digest.read(result.output_directories[0].tree_digest))
        made = {"a": None, "a/tool": nodes["given/a/tool"], "empty": None, "link": merkle.Link("nowhere")}
        assert merkle.unpack(tree) == made

    assert with_client(casd, execute) == []


def on_a_mock_clock(requests, cpu_share=1):
    """Run `requests(breaker, clock)`. Returns the warnings."""
    warnings, clock = [], trio.testing.MockClock(autojump_threshold=0)

    async def main():
        breaker = Breaker(10, warnings.append, lambda: cpu_share)
        async with trio.open_nursery() as nursery:
            nursery.start_soon(breaker.keep_time)
            await requests(breaker, clock)
            nursery.cancel_scope.cancel()

    trio.run(main, clock=clock)
    return warnings


async def request(breaker, seconds):
    with breaker.timed():
        await trio.sleep(seconds)


def test_a_server_that_is_always_a_little_late_is_given_up_within_the_deadline():
    async def requests(breaker, clock):
        with pytest.raises(GivenUpError):
            for _ in range(100):
                await request(breaker, 4)
        assert 13 <= clock.current_time() <= 15  # four allowances and the budget

    assert len(on_a_mock_clock(requests)) == 1


def test_a_hiccup_counts_once_for_all_who_wait_and_is_forgiven_later():
    async def requests(breaker, _):
        for _ in range(3):
            async with trio.open_nursery() as nursery:
                for _ in range(50):
                    nursery.start_soon(request, breaker, 8)
            await trio.sleep(61)

    assert on_a_mock_clock(requests) == []


def test_time_in_which_the_build_is_busy_is_not_held_against_the_server():
    async def requests(breaker, clock):
        with breaker.timed():
            await trio.sleep(0.3)
            clock.jump(100)
            await trio.sleep(0.3)

    assert on_a_mock_clock(requests) == []


def test_a_starved_machine_waits_longer_but_not_for_ever():
    async def requests(breaker, _):
        await request(breaker, 40)
        with pytest.raises(GivenUpError):
            await request(breaker, 40)

    assert len(on_a_mock_clock(requests, cpu_share=0.2)) == 1


def test_time_spent_waiting_for_a_cpu_is_measured():
    """Four busy threads on one CPU: while one runs, three wait."""
    program = """if True:
        import hashlib, os, threading
        from hermetic.remote.reapi.load import CpuShare
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
        share, done = CpuShare(), threading.Barrier(5)
        def work():
            hashlib.pbkdf2_hmac("sha256", b"", b"", 100_000)
            done.wait()
            threading.Event().wait()
        for _ in range(4):
            threading.Thread(target=work, daemon=True).start()
        done.wait()
        print(share())
    """
    assert float(subprocess.check_output([sys.executable, "-c", program])) < 0.5
