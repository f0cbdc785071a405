"""What a sealed build does for its store once the outputs are delivered."""

import os
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress

from hermetic.engine.resolution import Resolution
from hermetic.graph import OUT_FOLDER, Graph, Linked, link_name
from hermetic.probe import Probe
from hermetic.store import checkouts, copies, memo
from hermetic.store.folders import Folders
from hermetic.store.objects import CACHE, Store, StoreError
from paths import below

_FAILURES = "failures"


def tidy(graph: Graph, folders: Folders, done: Mapping[str, Resolution], stale: set[str] | None) -> None:
    """`stale` are the trees that an earlier build of this process left ready; None if this one stopped."""
    store, links = folders.store, f"{graph.root}/{OUT_FOLDER}"
    with suppress(OSError):  # the build has all that it needs
        if isinstance(graph.delivery, Linked):
            checkouts.register(store, links)
        failures = _failures(store, done)
        if stale is not None:
            current = {*failures, *(each.tree for each in done.values())}
            folders.ready -= stale - current
            _drop_folders(graph.root, folders, {*folders.ready, *current}, done)
        copies.link_large_files(folders)


def _failures(store: Store, done: Mapping[str, Resolution]) -> Iterable[str]:
    """What each target wrote, if its last run failed. The user may want to look at it."""
    before: dict[str, str] = memo.load(memo.path_of(store.root, _FAILURES)) or {}
    now = {name: tree for name, tree in before.items() if not (name in done and done[name].tree)}
    now |= {name: each.left for name, each in done.items() if each.left}
    if now != before:
        store.remember(_FAILURES, now)
    return now.values()


def drop_unlinked(root: str, store_root: str, probe: Probe) -> None:
    """For when the checkout's links have been removed."""
    if below(store_root, root) and os.path.isdir(f"{store_root}/{CACHE}"):
        store = Store(store_root, probe)
        store.open()
        with closing(store), suppress(OSError, StoreError):
            _drop_folders(root, Folders(store), set(), ())


def _drop_folders(root: str, folders: Folders, wanted: set[str | None], delivered: Iterable[str]) -> None:
    """Only from a store in the project, where its own tools would come across old outputs."""
    store = folders.store
    if below(store.root, root) and (unused := {*map(os.path.basename, store.stored(CACHE))} - wanted):
        known = {f"{root}/{OUT_FOLDER}/{link_name(name)}" for name in delivered}
        copies.drop_folders(folders, unused - checkouts.linked(store.root, known))
