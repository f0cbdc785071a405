"""Check every object against its name, trusting no remembered hash.

A reference to something that is absent is no damage: readers take it for a miss.
"""

import os
import re
from collections.abc import Iterator
from typing import NamedTuple

from hermetic.store import index, leases, memo, records
from hermetic.store.folders import Folders
from hermetic.store.objects import BLOB, CACHE, INDEX, RECORD, TRACE, TREE, Store
from hermetic.store.step_traces import FactSet, StepTrace
from hermetic.store.traces import Deep, HostSet, Shallow
from paths import scratch

_FOLDERS = (
    "cas",
    "build",
    "build/checkouts",
    "build/placed",
    "build/replaced",
    "build/steps",
    "build/tmp",
    "build/tools",
    "memo",
)
_FILES = ("lock", "records.lock")


class Damage(NamedTuple):
    path: str
    problem: str


def check(store: Store) -> Iterator[Damage]:
    store.probe.hashes = {}
    folders = Folders(store)
    yield from _check_layout(store.root)

    def sound(kind: str, path: str, name: str) -> bool:
        if kind == BLOB:
            return folders.has_digest(path, name)
        if kind == TREE:
            return store.tree(name) is not None
        if kind == TRACE:
            sealed = store.trace(Shallow, name) or store.trace(Deep, name) or store.trace(HostSet, name)
            return bool(sealed or store.trace(StepTrace, name) or store.trace(FactSet, name))
        if kind == RECORD:
            record = records.decode(store.read(path) or b"")
            return record is not None and store.record_path(record.target) == path
        if kind == INDEX:
            return (found := index.load(path)) is not None and store.index_path(found[0]) == path
        tree = store.tree(name)
        return tree is not None and folders.is_whole(name, tree)

    for kind, problem in (
        (BLOB, "the blob does not match its hash"),
        (TREE, "the tree manifest is damaged"),
        (TRACE, "the trace is damaged"),
        (RECORD, "the target record is damaged"),
        (INDEX, "the index of older results is damaged"),
        (CACHE, "the folder does not match its tree"),
    ):
        for path in store.stored(kind):
            if not sound(kind, path, os.path.basename(path)) and os.path.lexists(path):
                yield Damage(path, problem)


def _check_layout(root: str) -> Iterator[Damage]:
    """Anything else in the place of one of the store's folders, or the reverse, blocks every write there."""
    kinds = [f"{root}/{kind}" for kind in (BLOB, TREE, TRACE, RECORD, INDEX, CACHE)]
    fixed = [f"{root}/{name}" for name in _FOLDERS]
    for path in (*_below(kinds, "[0-9a-f]{2}"), *kinds, *fixed):
        if os.path.lexists(path) and not os.path.isdir(path):
            yield Damage(path, "it should be a folder")
    for path in (f"{root}/{name}" for name in _FILES):
        if os.path.isdir(path):
            yield Damage(path, "it should be a file")


def _below(folders: list[str], pattern: str) -> Iterator[str]:
    for folder in filter(os.path.isdir, folders):
        yield from (f"{folder}/{name}" for name in sorted(os.listdir(folder)) if re.fullmatch(pattern, name))


def repair(store: Store, damage: list[Damage]) -> None:
    """Remove what is damaged, and restore what the rest still holds. The next build makes the remainder."""
    if os.path.isdir(lock := f"{store.root}/lock"):
        scratch.remove(lock)
    with leases.locked(lock):
        for path in {path for path, _ in damage} - {lock}:
            scratch.remove(path)
        scratch.remove(memo.path_of(store.root, "noop"))
        scratch.remove(memo.path_of(store.root, "hashes"))
    store.probe.forget(list(store.probe.statuses))
    if not store.writable:  # the damage may have kept it from opening
        store.open(tidy=False)
    folders = Folders(store)
    were_folders = [path for path, _ in damage if path.startswith(f"{store.root}/{CACHE}/")]
    for path in [*store.stored(CACHE), *were_folders]:
        folders.materialise(os.path.basename(path))
