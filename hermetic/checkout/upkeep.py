"""What a sealed build does for its store once the outputs are delivered."""

import os
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress

from hermetic.engine.resolution import Resolution
from hermetic.graph import OUT_FOLDER, Graph, Linked, link_name
from hermetic.probe import Probe
from hermetic.store import checkouts, copies, memo
from hermetic.store.codec import is_id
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
            if below(store.root, graph.root):  # where the project's own tools would come across old outputs
                present = stale or store.names(CACHE)  # a server has listed them once, and knows the rest
                _drop_folders(folders, present - folders.ready - current, {links: set(map(link_name, done))})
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
            _drop_folders(Folders(store), store.names(CACHE), {})


def _drop_folders(folders: Folders, unused: set[str], delivered: Mapping[str, set[str]]) -> None:
    """Those that no link leads to. The `delivered` links are known not to."""
    if unused := set(filter(is_id, unused)):
        copies.drop_folders(folders, unused - checkouts.linked(folders.store.root, delivered))
