import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hermetic.remote.reapi import merkle
from hermetic.remote.reapi.messages import EMPTY, SCHEMA, BadAnswerError, Digest, pb
from tests.remote.servers import buildbox

NAMES = st.text("ab-. é\n", min_size=1, max_size=3).filter(lambda name: name not in (".", ".."))
LEAVES = st.builds(merkle.File, st.binary().map(Digest.of), st.booleans()) | st.builds(merkle.Link, NAMES)
NODES = st.recursive(LEAVES, lambda inner: st.dictionaries(NAMES, inner, max_size=3), max_leaves=6)


def flat(folder, above=""):
    for name, node in folder.items():
        yield above + name, None if isinstance(node, dict) else node
        if isinstance(node, dict):
            yield from flat(node, f"{above}{name}/")


@settings(max_examples=50)
@given(st.dictionaries(NAMES, NODES, max_size=3))
def test_a_tree_survives_encoding_in_any_order(folder):
    nodes = dict(flat(folder))
    root, folders = merkle.encode(nodes)
    assert merkle.unpack(merkle.pack(root, folders)) == nodes
    assert merkle.encode(dict(reversed(nodes.items())))[0] == root


def tree(root, *children):
    encoded = [child.SerializeToString() for child in children]
    return pb.Tree(root=root.SerializeToString(), children=encoded).SerializeToString()


def folder_node(name, folder):
    return pb.DirectoryNode(name=name, digest=Digest.of(folder.SerializeToString()).message)


@pytest.mark.parametrize("name", ["", ".", "..", "../up", "/absolute", "a/b", "nul\0"])
def test_a_name_that_leaves_its_folder_is_refused(name):
    with pytest.raises(BadAnswerError, match="unsafe"):
        merkle.unpack(tree(pb.Directory(files=[pb.FileNode(name=name, digest=EMPTY.message)])))


def test_a_folder_behind_a_link_of_the_same_name_is_refused():
    inner = pb.Directory(files=[pb.FileNode(name="planted", digest=EMPTY.message)])
    root = pb.Directory(
        symlinks=[pb.SymlinkNode(name="a", target="..")], directories=[folder_node("a", inner)]
    )
    with pytest.raises(BadAnswerError, match="unsafe"):
        merkle.unpack(tree(root, inner))


def test_a_small_tree_that_describes_a_vast_one_is_refused(monkeypatch):
    monkeypatch.setattr(merkle, "_ENTRIES", 1000)
    levels = [pb.Directory()]
    for _ in range(64):
        levels.append(pb.Directory(directories=[folder_node(name, levels[-1]) for name in "ab"]))
    with pytest.raises(BadAnswerError, match="too large"):
        merkle.unpack(tree(levels[-1], *levels))


def test_every_field_has_the_number_that_the_specification_gives_it():
    specified = {}
    for file in (buildbox() / "_protos").glob("[bg]*/**/*.proto"):
        if file.stem in ("remote_execution", "bytestream", "operations", "status"):
            text = re.sub("//.*", "", file.read_text())
            for name, body in re.findall(r"^message (\w+) \{(.*?)^\}", text, re.S | re.M):
                specified[name] = set(re.findall(r"(\w+) = (\d+)", body))
    specified["CacheCapabilities"].add(("max_cas_blob_size_bytes", "8"))  # newer than the wheel's copy
    nested = {
        "Property": "Platform",
        "BlobToUpdate": "BatchUpdateBlobsRequest",
        "BlobUpdated": "BatchUpdateBlobsResponse",
        "BlobRead": "BatchReadBlobsResponse",
    }
    for name in SCHEMA.keys() - {"Any", "Duration", "RetryInfo"}:
        ours = {(field.name, str(field.number)) for field in getattr(pb, name).DESCRIPTOR.fields}
        assert ours <= specified[nested.get(name, name)], name
