"""Each stored format round-trips, and a damaged body reads as absent."""

import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hermetic.probe import Probe, digest_of
from hermetic.store import memo, records, trees
from hermetic.store.objects import TRACE, TREE, Store
from hermetic.store.records import Record
from hermetic.store.traces import Deep, Fact, HostSet, Request, Shallow
from hermetic.store.trees import Entry
from paths import withheld_by
from sandbox.rules.shown import Access

quick = settings(max_examples=40)

AWKWARD = [b" ", b"\n", b"%", b"%20", b"\xff", b"\xc3", b"\xa9", b"\r", b"sum ", b".", b"a", b"/"]
texts = (st.binary(max_size=6) | st.lists(st.sampled_from(AWKWARD), max_size=4).map(b"".join)).map(
    lambda data: os.fsdecode(data.replace(b"\0", b"\1"))
)
names = texts.map(lambda text: text.replace("/", "_")).filter(lambda name: name not in ("", ".", ".."))
ids = st.binary(max_size=1).map(digest_of)
numbers = st.integers(0, 12)


def few(items):
    return st.lists(items, max_size=3)


def canonical(items):
    return few(items).map(lambda found: tuple(sorted(set(found))))


withheld = st.sampled_from([0o644, 0o640, 0o604, 0o600]).map(withheld_by)
entries = st.one_of(
    st.builds(Entry, st.just("file"), ids, st.integers(0, 2**63), st.booleans(), st.just(""), withheld),
    texts.filter(bool).map(lambda target: Entry("link", target=target)),
    withheld.map(lambda bits: Entry("folder", withheld=bits)),
)


@st.composite
def any_tree(draw):
    tree = {}
    for name, entry in draw(st.lists(st.tuples(names, entries), max_size=6)):
        folders = [f"{path}/" for path in tree if tree[path].kind == "folder"]
        tree.setdefault(draw(st.sampled_from(["", *folders])) + name, entry)
    return tree


paths = few(names).map(lambda parts: "/" + "/".join(parts))
facts = st.dictionaries(
    st.tuples(numbers, st.sampled_from(["stat", "read", "list", "holds"]), paths), texts, max_size=3
).map(lambda values: tuple(Fact(*key, value) for key, value in sorted(values.items())))
request_kinds = st.sampled_from(["env", "config", "source", "glob", "dep", "need", "borrow"])
breach_kinds = st.sampled_from(["undeclared-read", "undeclared-host-read", "missing-edge"])
shallows = st.builds(
    Shallow,
    texts,
    st.dictionaries(texts, texts, max_size=3),
    ids,
    ids | st.just(""),
    ids | st.just(""),
    few(st.builds(Request, request_kinds, texts, texts, numbers)).map(tuple),
    facts,
    canonical(st.builds(Access, breach_kinds, texts, texts)),
    canonical(texts),
)
traces = st.one_of(
    shallows,
    st.builds(Deep, ids, st.dictionaries(texts, ids, max_size=3)),
    st.builds(HostSet, ids | st.just(""), facts),
)
any_record = st.builds(Record, texts, few(ids), few(ids), few(ids), few(ids), few(ids), few(texts))


@st.composite
def damaged(draw, body):
    start = draw(st.integers(0, len(body)))
    end = draw(st.integers(start, len(body)))
    lines = body.splitlines(keepends=True)
    line = draw(st.integers(0, len(lines) - 1))
    ways = [
        body[:start],
        body[:start] + draw(st.binary(max_size=3) | st.sampled_from(AWKWARD)) + body[start + 1 :],
        body[:start] + bytes(end - start) + body[end:],
        b"".join(lines[:line] + lines[line + 1 :]),
        b"".join(lines[: line + 1] + lines[line:]),
        b"".join(draw(st.permutations(lines))),
        body.replace(b"\n", b"\r\n"),
        body + b"\n",
    ]
    return draw(st.sampled_from([way for way in ways if way != body]))


def overwritten(kind, body, damage):
    """What a new build reads once `damage` lies where `body` was stored."""
    with tempfile.TemporaryDirectory() as root:
        store = Store(root, Probe())
        store.open()
        name = store.put(kind, body)
        store.close()
        Path(store.path(kind, name)).write_bytes(damage)
        store = Store(root, Probe())
        if kind == TREE:
            return store.tree(name)
        return store.trace(Shallow, name) or store.trace(Deep, name) or store.trace(HostSet, name)


@quick
@given(any_tree())
def test_a_tree_round_trips_whatever_order_it_was_found_in(tree):
    body = trees.encode(tree)
    assert trees.decode(body) == overwritten(TREE, body, body) == tree
    assert trees.encode(dict(reversed(tree.items()))) == body


@quick
@given(traces)
def test_a_trace_round_trips_and_is_no_other_kind(trace):
    body = trace.encode()
    assert overwritten(TRACE, body, body) == trace
    assert [kind for kind in (Shallow, Deep, HostSet) if kind.decode(body)] == [type(trace)]


@quick
@given(any_record)
def test_a_record_round_trips(record):
    assert records.decode(record.encode()) == record


@quick
@given(any_tree(), st.data())
def test_a_damaged_tree_reads_as_absent(tree, data):
    damage = data.draw(damaged(trees.encode(tree)))
    assert overwritten(TREE, trees.encode(tree), damage) is None
    other = trees.decode(damage)
    assert other is None or (other != tree and trees.encode(other) == damage)


@quick
@given(traces, st.data())
def test_a_damaged_trace_reads_as_absent(trace, data):
    damage = data.draw(damaged(trace.encode()))
    assert overwritten(TRACE, trace.encode(), damage) is None
    other = type(trace).decode(damage)
    assert other is None or (other != trace and other.encode() == damage)


@quick
@given(any_record, st.data())
def test_a_damaged_record_reads_as_absent(record, data):
    assert records.decode(data.draw(damaged(record.encode()))) is None


@quick
@given(st.dictionaries(texts, st.tuples(numbers, ids), max_size=3), st.data())
def test_a_memo_round_trips_and_a_damaged_one_reads_as_absent(value, data):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "memo")
        memo.save(str(file), f"{folder}/staged", value)
        assert memo.load(str(file)) == value
        file.write_bytes(data.draw(damaged(file.read_bytes())))
        assert memo.load(str(file)) is None


@pytest.mark.parametrize(
    "rows",
    [
        "folder ..",
        "folder /etc",
        "folder a/b",
        "folder a\nfolder a/..",
        "folder a\nfolder a//b",
        "link a /etc\nfolder a/b",
        "folder a\nlink a /etc",
        "folder b\nfolder a",
        "folder %61",
        "folder a%00",
        "file a ../../x 1",
        f"file a {'0' * 64} 01",
        f"file a {'0' * 64} -1",
    ],
)
def test_a_tree_that_is_unsafe_or_not_canonical_is_refused(rows):
    assert trees.decode(f"hermetic-tree 1\n{rows}\n".encode()) is None
