"""Results that no honest build would publish, put on our own server."""

import pytest

from hermetic.engine.recipe import recipe_id, value_hash
from hermetic.probe import Probe, digest_of
from hermetic.remote import entries
from hermetic.remote.reapi import merkle
from hermetic.remote.reapi.messages import Digest, pb
from hermetic.store import trees
from hermetic.store.objects import TRACE, TREE, Store
from hermetic.store.traces import ENV, Fact, Request, Shallow
from hermetic.store.trees import Entry
from tests.remote.projects import consume, one_step, warnings, with_client

PLANTED = b"planted"
A_FILE = Entry("file", digest_of(PLANTED), len(PLANTED))


@pytest.fixture
def plant(ws, clone, casd):
    """Publishes a made-up result for the workspace's one target."""
    one_step(ws, 'echo honest > "$HERMETIC_OUT/out"', 'inputs = ["link"]')
    honest = clone()
    honest.build()
    store = Store(str(honest / ".hermetic"), Probe())
    recipe = store.trace(Shallow, store.record("//it").shallow[0]).recipe

    def publish(tree=None, served=PLANTED, index=None, **observed):
        manifest = trees.encode(tree or {"out": A_FILE})
        trace = Shallow("//it", recipe, digest_of(manifest), **observed).encode()
        objects = {TRACE: trace, TREE: manifest}
        bundle = entries.encode_bundle(
            {(kind, digest_of(data)): Digest.of(data) for kind, data in objects.items()}
        )
        packed = merkle.pack(*merkle.encode({A_FILE.blob: merkle.File(Digest.of(served))}))
        folder = pb.OutputDirectory(path=entries.FOLDER, tree_digest=Digest.of(packed).message)
        index = index or entries.encode_index({digest_of(trace): Digest.of(bundle)})

        async def upload(client):
            await client.blobs.upload(
                {Digest.of(data): data for data in (manifest, trace, bundle, packed, served)}
            )
            await client.record(
                entries.outputs_key(digest_of(manifest)), pb.ActionResult(output_directories=[folder])
            )
            await client.record(entries.index_key("//it", recipe_id(recipe)), pb.ActionResult(), stdout=index)

        assert with_client(casd, upload) == []

    return publish


def test_whoever_may_write_to_the_cache_is_believed_about_outputs(ws, casd, plant):
    plant()
    assert consume(ws, casd).statuses == {"//it": "remote-hit"}
    assert ws.output("it/out") == "planted"


@pytest.mark.parametrize(
    "forgery",
    [
        {"tree": {"../../../../../escaped": A_FILE}},
        {"tree": {"link": Entry("link", target="../../../../.."), "link/escaped": A_FILE}},
        {"tree": {"n" * 256: A_FILE}},
        {"tree": {"out": A_FILE._replace(size=1)}},
        {"served": b"swapped"},
        {"index": b"not an index"},
        {"facts": (Fact(0, "stat", "/workspace/../escaped", "absent"),)},
    ],
    ids=["climbs", "through a link", "long name", "wrong size", "wrong bytes", "garbage", "trace climbs"],
)
def test_an_unsafe_result_is_refused_with_a_warning(ws, casd, plant, tmp_path, forgery):
    plant(**forgery)
    result = consume(ws, casd)
    assert ws.output("it/out") == "honest\n"
    assert len(warnings(result)) == 1
    assert not list(tmp_path.rglob("escaped"))
    ws.hermetic("fsck")


def test_a_trace_cannot_have_a_file_read_through_a_link(ws, casd, plant, tmp_path):
    ws.write(tmp_path / "outside/private", "guess")
    (ws / "link").symlink_to("../outside")
    plant(facts=(Fact(0, "read", "/workspace/link/private", digest_of(b"guess")),))
    assert consume(ws, casd).ran == {"//it"}
    assert b"link/private" not in (ws / ".hermetic/memo/hashes").read_bytes()


def test_a_trace_cannot_ask_about_a_variable_that_is_not_passed(ws, casd, plant):
    plant(requests=(Request(ENV, "PRIVATE", value_hash("guess")),))
    assert consume(ws, casd, env={"PRIVATE": "guess"}).ran == {"//it"}
