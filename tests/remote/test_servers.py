"""What real servers do and buildbox-casd does not. A gate in front of it plays each behaviour."""

import itertools
import random
import time

import pytest
import trio

from hermetic.remote.reapi.connection import METADATA_HEADER
from hermetic.remote.reapi.messages import Digest, RefusedError, pb
from tests.remote.projects import (
    WORDS,
    consume,
    farm,
    one_step,
    publish,
    two_steps,
    warnings,
    with_client,
)
from tests.remote.servers import Gate

LARGE = random.Random(0).randbytes(5 << 20)
TRANSFERS = ("FindMissingBlobs", "BatchUpdateBlobs", "BatchReadBlobs", "Write", "Read")


@pytest.fixture
def gate(casd, started):
    return lambda *args, **behaviour: started(Gate(casd, *args, **behaviour))


def encoded(*messages):
    return [message.SerializeToString() for message in messages]


def announcing(**cache):
    return lambda _: encoded(pb.ServerCapabilities(cache_capabilities=pb.CacheCapabilities(**cache)))


def pieces(count, size):
    return [random.Random(seed).randbytes(size) for seed in range(count)]


def round_trip(server, *blobs):
    named, arrived = {Digest.of(blob): blob for blob in blobs}, []

    async def use(client):
        await client.blobs.upload(named)
        await client.blobs.download((digest, lambda data: arrived.append(b"".join(data))) for digest in named)

    assert with_client(server, use) == []
    assert sorted(arrived) == sorted(blobs)


def bytes_asked_for(call):
    return sum(digest.size_bytes for digest in pb.BatchReadBlobsRequest.FromString(call.request).digests)


def test_an_announced_batch_limit_is_kept(gate):
    """NativeLink announces 64 KiB."""
    server = gate(GetCapabilities=announcing(max_batch_total_size_bytes=1 << 16))
    round_trip(server, *pieces(20, 10_000), LARGE[:70_000])
    assert max(len(call.request) for call in server.called("BatchUpdateBlobs")) <= 1 << 16
    assert max(map(bytes_asked_for, server.called("BatchReadBlobs"))) <= 1 << 16


def test_limits_that_are_only_enforced_are_learned(gate):
    """Buildbarn refuses a large read itself, and leaves a large write to gRPC."""
    most = 200_000

    def read(call):
        return call.refuse("INVALID_ARGUMENT") if bytes_asked_for(call) > most else call.forward()

    server = gate(BatchReadBlobs=read, most_bytes=most)
    round_trip(server, *pieces(150, 40_000), LARGE[:300_000], LARGE)
    assert len(server.called("Read")) == 2
    refused = [call for call in server.called("BatchReadBlobs") if bytes_asked_for(call) > most]
    assert len(refused) < 25


def test_a_server_without_batches_is_sent_streams(gate):
    def unknown(call):
        call.refuse("UNIMPLEMENTED")

    round_trip(gate(BatchUpdateBlobs=unknown, BatchReadBlobs=unknown), *pieces(3, 10))


@pytest.mark.parametrize("code", ["RESOURCE_EXHAUSTED", "UNAVAILABLE", "INTERNAL"])
def test_a_throttled_call_is_repeated(gate, code):
    def at_second_try(call):
        return call.forward() if call.number else call.refuse(code)

    server = gate(**dict.fromkeys(("GetCapabilities", *TRANSFERS), at_second_try))
    round_trip(server, b"small", LARGE)
    assert [len(server.called(method)) for method in TRANSFERS] == [2] * len(TRANSFERS)


def test_the_delay_that_a_server_asks_for_is_kept(gate):
    times, delay = [], pb.RetryInfo(retry_delay=pb.Duration(nanos=600_000_000))
    detail = pb.Any(type_url="type.googleapis.com/google.rpc.RetryInfo", value=delay.SerializeToString())

    def query(call):
        times.append(time.monotonic())
        if call.number:
            return call.forward()
        status = pb.Status(code=8, details=[detail]).SerializeToString()
        call.context.set_trailing_metadata([("grpc-status-details-bin", status)])
        call.refuse("RESOURCE_EXHAUSTED")

    round_trip(gate(FindMissingBlobs=query), b"small")
    assert times[1] - times[0] >= 0.6


def test_a_method_that_keeps_failing_is_waited_for_once_and_costs_no_other(gate):
    server = gate(Read=lambda call: call.refuse("UNAVAILABLE", "one shard is down"))

    async def use(client):
        await client.blobs.upload({Digest.of(blob): blob for blob in (LARGE, b"small")})
        for _ in range(3):
            with pytest.raises(RefusedError, match="shard"):
                await client.blobs.read(Digest.of(LARGE))
        assert await client.blobs.read(Digest.of(b"small")) == b"small"

    assert with_client(server, use) == []
    assert len(server.called("Read")) == 6 + 1 + 1


def test_one_blob_that_spoils_its_batch_costs_only_itself(casd, gate):
    bad, good = b"unwelcome", pieces(9, 100)

    def write(call):
        return call.refuse("INVALID_ARGUMENT") if bad in call.request else call.forward()

    async def use(client):
        async with trio.open_nursery() as nursery:
            for blob in good:
                nursery.start_soon(client.blobs.upload, {Digest.of(blob): blob})
            with pytest.raises(RefusedError):
                await client.blobs.upload({Digest.of(bad): bad})

    assert with_client(gate(BatchUpdateBlobs=write, Write=write), use) == []
    assert all(casd.blob(blob).exists() for blob in good)


def test_a_blob_that_is_throttled_inside_a_batch_is_tried_again(gate):
    digest, busy = Digest.of(b"small").message, pb.Status(code=8)
    written = pb.BatchUpdateBlobsResponse(responses=[pb.BlobUpdated(digest=digest, status=busy)])
    read = pb.BatchReadBlobsResponse(responses=[pb.BlobRead(digest=digest, status=busy)])
    server = gate(BatchUpdateBlobs=lambda _: encoded(written), BatchReadBlobs=lambda _: encoded(read))
    round_trip(server, b"small")


def test_a_cut_download_resumes_and_a_cut_upload_starts_again(gate):
    """bazel-remote and BuildBuddy take a write only from its first byte."""

    def read(call):
        offset = pb.ReadRequest.FromString(call.request).read_offset
        yield from encoded(pb.ReadResponse(data=LARGE[offset : offset + 600_000]))
        if offset + 600_000 < len(LARGE):
            call.refuse("UNAVAILABLE")

    def write(call):
        if call.number:
            return call.forward()
        list(itertools.islice(call.later_requests, 2))
        call.refuse("UNAVAILABLE")

    server = gate(Read=read, Write=write)
    round_trip(server, LARGE)
    assert len(server.called("Read")) == 9
    assert [pb.WriteRequest.FromString(call.request).write_offset for call in server.called("Write")] == [
        0,
        0,
    ]


def test_a_server_that_has_a_blob_may_end_its_upload_early(casd, gate):
    round_trip(casd, LARGE)
    missing = pb.FindMissingBlobsResponse(missing_blob_digests=[Digest.of(LARGE).message])
    early = pb.WriteResponse(committed_size=len(LARGE))
    round_trip(gate(FindMissingBlobs=lambda _: encoded(missing), Write=lambda _: encoded(early)), LARGE)


@pytest.mark.parametrize("announced", [True, False])
def test_a_file_that_is_too_large_costs_only_its_own_result(ws, clone, casd, gate, announced):
    """bazel-remote's --max_blob_size."""
    ws.manifest("""
        [targets."//big"]
        run = 'head -c 3000000 /dev/zero > "$HERMETIC_OUT/big"'
        [targets."//small"]
        deps = ["//big"]
        run = 'echo small > "$HERMETIC_OUT/small"'
    """)
    limit = announcing(max_cas_blob_size_bytes=2_500_000 * announced)
    server = gate(GetCapabilities=limit, Write=lambda call: call.refuse("INVALID_ARGUMENT"))
    (warning,) = warnings(publish(ws, server))
    assert "//big is not published" in warning
    assert len(server.called("Write")) == (not announced)
    assert consume(clone(), casd).statuses == {"//big": "ran", "//small": "remote-hit"}


@pytest.mark.parametrize(
    ("cache", "said"),
    [
        ({"action_cache_update_capabilities": pb.ActionCacheUpdateCapabilities()}, "takes no results"),
        ({"digest_functions": [9]}, "SHA-256"),
    ],
)
def test_a_server_that_announces_that_it_would_keep_nothing_is_sent_nothing(ws, gate, cache, said):
    """BuildBuddy answers a read-only key's uploads with success."""
    one_step(ws, "true")
    server = gate(GetCapabilities=announcing(**cache))
    (warning,) = warnings(publish(ws, server))
    assert said in warning and not server.called("BatchUpdateBlobs")


def test_publishing_restores_what_was_evicted_from_under_a_result(ws, clone, casd, gate):
    """By default NativeLink does not check that a result's blobs are still there."""
    results = {}

    def put(call):
        request = pb.UpdateActionResultRequest.FromString(call.request)
        assert not request.action_result.stdout_raw
        results[request.action_digest.hash] = encoded(request.action_result)
        return results[request.action_digest.hash]

    def get(call):
        key = pb.GetActionResultRequest.FromString(call.request).action_digest.hash
        return results.get(key) or call.refuse("NOT_FOUND")

    server = gate(UpdateActionResult=put, GetActionResult=get)
    two_steps(ws)
    assert not warnings(publish(ws, server))
    for evicted in ([casd.blob(WORDS * 2)], casd.blobs()):
        for blob in evicted:
            blob.unlink()
        assert not warnings(publish(ws, server))
        assert not consume(clone(), server).ran


def test_a_farm_may_keep_its_files_at_the_address_of_the_cache(ws, casd, gate):
    """NativeLink's scheduler serves neither blobs nor streams."""
    scheduler = gate(**dict.fromkeys(TRANSFERS, lambda call: call.refuse("UNIMPLEMENTED")))
    one_step(ws, 'echo made > "$HERMETIC_OUT/out"')
    (warning,) = warnings(farm(ws, scheduler, "--store", ws / "../other"))
    assert "--remote-cache" in warning
    assert farm(ws, scheduler, "--remote-cache", casd.url).statuses == {"//it": "ran-remote"}
    assert ws.output("it/out") == "made\n"


def test_an_empty_platform_is_sent_as_none_and_every_call_says_who_makes_it(ws, casd, gate):
    """Buildbarn matches the whole set of properties, and shares workers by invocation."""
    server = gate()
    one_step(ws, "true", "[remote]\nplatform = {}")
    farm(ws, server)
    (call,) = server.called("Execute")
    digest = pb.ExecuteRequest.FromString(call.request).action_digest.hash
    action = pb.Action.FromString((casd.data / "cas/objects" / digest[:2] / digest[2:]).read_bytes())
    assert action.HasField("command_digest") and not action.HasField("platform")
    every = [pb.RequestMetadata.FromString(each.headers[METADATA_HEADER]) for each in server.calls]
    ((tool, invocation),) = {(each.tool_details.tool_name, each.tool_invocation_id) for each in every}
    assert tool == "hermetic" and invocation
    assert (digest, "//it") in {(each.action_id, each.target_id) for each in every}


def failed(code):
    response = pb.ExecuteResponse(status=pb.Status(code=code)).SerializeToString()
    return encoded(pb.Operation(name="failed", done=True, response=pb.Any(value=response)))


def test_a_run_survives_a_restart_a_lost_worker_an_evicted_input_and_a_cut_stream(ws, casd, gate):
    updates = []

    def execute(call):
        if call.number == 1:
            yield from failed(14)  # UNAVAILABLE
        elif call.number == 2:
            casd.blob(b"evict me").unlink()
            yield from failed(9)  # FAILED_PRECONDITION
        else:
            updates.extend(call.forward() if call.number else ())
            yield from encoded(pb.Operation(name="running"))
            call.refuse("UNAVAILABLE")

    server = gate(Execute=execute, WaitExecution=lambda call: updates or call.refuse("NOT_FOUND"))
    ws.write("in", "evict me")
    one_step(ws, 'cp in "$HERMETIC_OUT"', 'inputs = ["in"]')
    result = farm(ws, server)
    assert result.statuses == {"//it": "ran-remote"} and not warnings(result)
    assert (len(server.called("Execute")), len(server.called("WaitExecution"))) == (4, 2)


def test_a_cached_run_whose_files_are_gone_is_run_again_on_the_farm(ws, gate):
    lost = pb.OutputDirectory(path="hermetic/out", tree_digest=Digest.of(b"evicted").message)
    response = pb.ExecuteResponse(result=pb.ActionResult(output_directories=[lost]), cached_result=True)
    stale = pb.Operation(done=True, response=pb.Any(value=response.SerializeToString()))

    def execute(call):
        fresh = pb.ExecuteRequest.FromString(call.request).skip_cache_lookup
        return call.forward() if fresh else encoded(stale)

    one_step(ws, "true")
    assert farm(ws, gate(Execute=execute)).statuses == {"//it": "ran-remote"}


def test_links_to_absolute_paths_stay_off_a_farm_that_would_not_keep_them(ws, gate):
    """NativeLink announces that it takes none."""
    ws.manifest("""
        [targets."//makes"]
        run = 'ln -s /usr/bin/env "$HERMETIC_OUT/link"'
        [targets."//takes"]
        deps = ["//makes"]
        run = "true"
    """)
    server = gate(GetCapabilities=announcing(symlink_absolute_path_strategy=1))
    assert farm(ws, server).ran == {"//makes", "//takes"}
    assert len(server.called("Execute")) == 1
