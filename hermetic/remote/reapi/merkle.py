"""Folders as the API encodes them: each a blob that names its entries by digest."""

from collections.abc import Mapping
from typing import NamedTuple

from hermetic.remote.reapi.messages import BadAnswerError, Digest, decode, pb

_ENTRIES = 1_000_000  # a few blobs that name each other twice over can describe any number
_PATH_BYTES = 4096


class File(NamedTuple):
    digest: Digest
    executable: bool = False


class Link(NamedTuple):
    target: str


Node = File | Link | None  # None is a folder


def encode(nodes: Mapping[str, Node]) -> tuple[Digest, dict[Digest, bytes]]:
    """The top folder's digest, and every folder's blob. Folders above a path are implied.

    Raises ValueError for a name that is not UTF-8, which the API cannot carry.
    """
    entries = dict(nodes)
    for path in nodes:
        while (path := path.rpartition("/")[0]) and path not in entries:
            entries[path] = None
    folders = {path: pb.Directory() for path, node in [("", None), *entries.items()] if node is None}
    blobs: dict[Digest, bytes] = {}

    def seal(path: str) -> Digest:
        data = folders[path].SerializeToString()
        blobs[digest := Digest.of(data)] = data
        return digest

    for path in sorted(entries, key=lambda path: (-path.count("/"), path.encode())):
        parent, _, name = path.rpartition("/")
        match entries[path]:
            case File(digest, executable):
                folders[parent].files.add(name=name, digest=digest.message, is_executable=executable)
            case Link(target):
                folders[parent].symlinks.add(name=name, target=target)
            case None:
                folders[parent].directories.add(name=name, digest=seal(path).message)
    return seal(""), blobs


def pack(root: Digest, folders: Mapping[Digest, bytes]) -> bytes:
    """All the folders in one blob, as a result names them."""
    tree = pb.Tree(root=folders[root], children=[data for digest, data in folders.items() if digest != root])
    return bytes(tree.SerializeToString())


def unpack(data: bytes) -> dict[str, Node]:
    """What `pack` holds. Every path stays inside the tree, and none leads through a link."""
    tree = decode(pb.Tree, data)
    children = {Digest.of(child): child for child in (b"", *tree.children)}
    nodes: dict[str, Node] = {}

    def add(folder: str, name: str, node: Node) -> str:
        path = folder + name
        if name in ("", ".", "..") or "/" in name or "\0" in name or path in nodes:
            raise BadAnswerError("sent a tree with an unsafe name")
        if len(nodes) >= _ENTRIES or len(path.encode()) >= _PATH_BYTES:
            raise BadAnswerError("sent a tree that is too large")
        nodes[path] = node
        return path

    pending = [("", tree.root)]
    while pending:
        folder, encoded = pending.pop()
        directory = decode(pb.Directory, encoded)
        for file in directory.files:
            add(folder, file.name, File(Digest.read(file.digest), file.is_executable))
        for link in directory.symlinks:
            if not link.target or "\0" in link.target or len(link.target.encode()) >= _PATH_BYTES:
                raise BadAnswerError("sent a tree with a malformed link")
            add(folder, link.name, Link(link.target))
        for child in directory.directories:
            if (digest := Digest.read(child.digest)) not in children:
                raise BadAnswerError("sent a tree that lacks a folder")
            pending.append((add(folder, child.name, None) + "/", children[digest]))
    return nodes
