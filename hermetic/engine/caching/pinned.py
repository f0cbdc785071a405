"""Downloads that are pinned by `sha256`. The hashes name the result, whatever recipe fetched it."""

import hashlib
import os

from hermetic.graph import Target
from hermetic.store import memo
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from hermetic.store.trees import Entry, Tree
from paths import FOLDER


def sha256_of(file: str) -> str:
    with open(file, "rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def remember(store: Store, target: Target, tree: Tree) -> None:
    """Note where the pinned files are, unless the tree holds more than the hashes can stand for."""
    files = {path: tree[path] for path in target.sha256}
    if _with_folders(files) == tree:
        for path, digest in target.sha256.items():
            store.remember(f"sha256/{digest}", tuple(files[path]))


def find(folders: Folders, target: Target) -> str | None:
    """The tree of the target's pinned files, if the store has them all."""
    store, files = folders.store, {}
    for path, digest in target.sha256.items():
        if not (entry := memo.load(memo.path_of(store.root, f"sha256/{digest}"))):
            return None
        files[path] = Entry(*entry)
    tree = _with_folders(files)
    if any(tree[path] != entry for path, entry in files.items()) or folders.missing_blobs(tree):
        return None
    folder = folders.materialise(name := store.put_tree(tree))
    intact = folder and all(sha256_of(f"{folder}/{path}") == each for path, each in target.sha256.items())
    return name if intact else None


def _with_folders(files: Tree) -> Tree:
    tree = dict(files)
    for path in files:
        while path := os.path.dirname(path):
            tree[path] = Entry(FOLDER)
    return tree
