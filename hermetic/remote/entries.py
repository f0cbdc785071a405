"""What hermetic keeps in a server's action cache. Each key is an action that is never run.

index    a target and its recipe -> its 16 newest traces, each with the digest of a bundle
listing  beside the index, where older releases do not look: the same for many more, with fingerprints
bundle   a blob that gives the server's digest of all that is needed to judge one trace
outputs  a tree -> one flat folder of its blobs, named by their ids

A server drops an entry when it loses a blob that the entry names. So an index names none as outputs,
and losing one tree costs no other.
"""

from collections.abc import Mapping
from typing import NamedTuple

from hermetic.engine.recipe import hash_of
from hermetic.remote.reapi.action import Action, action
from hermetic.remote.reapi.messages import BadAnswerError, Digest
from hermetic.store import codec
from hermetic.store.index import Row
from hermetic.store.objects import BLOB, TRACE, TREE

VERSION = "hermetic-remote 1"  # in every key, so that versions can share a server
CANDIDATES, LISTED = 16, 1000
FOLDER = "blobs"

Index = dict[str, Digest]  # trace id -> its bundle, newest first
Object = tuple[str, str]  # its kind in the store, and its id
Bundle = dict[Object, Digest]


class Listed(NamedTuple):
    row: Row
    bundle: Digest


Listing = dict[str, Listed]  # by trace id, newest first

_INDEX, _LISTING, _BUNDLE = "hermetic-index 1", "hermetic-listing 1", "hermetic-bundle 1"
_KINDS = {"blob": BLOB, "trace": TRACE, "tree": TREE}


def index_key(target: str, recipe: str) -> Action:
    return action([VERSION, "index", hash_of(target, recipe)])


def outputs_key(tree: str) -> Action:
    return action([VERSION, "outputs", tree], folders=[FOLDER])


def encode_index(index: Index) -> bytes:
    return _encode(_INDEX, {(TRACE, name): index[name] for name in list(index)[:CANDIDATES]})


def decode_index(data: bytes) -> Index:
    return {name: digest for (_, name), digest in list(_decode(_INDEX, data).items())[:CANDIDATES]}


def encode_listing(listing: Listing) -> bytes:
    rows = [(bundle.hash, str(bundle.size), *row.fields()) for row, bundle in listing.values()]
    return codec.seal(_LISTING, rows[:LISTED])


def decode_listing(data: bytes) -> Listing:
    rows = codec.unseal(_LISTING, data)
    try:
        if rows is None or not all(_is_row(["trace", *row[2:3], *row[:2]]) for row in rows):
            raise ValueError
        listed = [Listed(Row.read(fields), Digest(digest, int(size))) for digest, size, *fields in rows]
    except ValueError:
        raise BadAnswerError("holds a malformed entry") from None
    return {each.row.trace: each for each in listed[:LISTED]}


def encode_bundle(bundle: Bundle) -> bytes:
    return _encode(_BUNDLE, dict(sorted(bundle.items())))


def decode_bundle(data: bytes) -> Bundle:
    return _decode(_BUNDLE, data)


def _encode(header: str, objects: Mapping[Object, Digest]) -> bytes:
    words = {kind: word for word, kind in _KINDS.items()}
    rows = ((words[kind], name, digest.hash, str(digest.size)) for (kind, name), digest in objects.items())
    return codec.seal(header, rows)


def _decode(header: str, data: bytes) -> dict[Object, Digest]:
    rows = codec.unseal(header, data)
    if rows is None or not all(map(_is_row, rows)):
        raise BadAnswerError("holds a malformed entry")
    return {(_KINDS[word], name): Digest(digest, int(size)) for word, name, digest, size in rows}


def _is_row(row: list[str]) -> bool:
    match row:
        case [word, name, digest, size]:
            return (
                word in _KINDS
                and codec.is_id(name)
                and codec.is_id(digest)
                and size.isdigit()
                and len(size) < 19
            )
    return False
