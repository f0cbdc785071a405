"""Mark and sweep from the records, and eviction: first what no checkout has now, by least recent use."""

import contextlib
import os
from dataclasses import dataclass

from hermetic.probe import Probe
from hermetic.store import checkouts, leases, memo, records, results, size, step_records, toolcaches, usage
from hermetic.store.objects import BLOB, CACHE, INDEX, RECORD, TRACE, TREE, Store
from hermetic.store.records import Record
from hermetic.store.results import Need, Result
from paths import scratch

_OBJECTS = (BLOB, TREE, TRACE, CACHE)


@dataclass
class Collected:
    before: int  # bytes
    after: int
    evicted: int  # results
    orphans: int
    builds: int  # running ones, whose objects were spared


def collect(
    store: Store, max_size: int, evicts_outputs: bool, ended: leases.Lease | None = None
) -> Collected:
    """A build that has `ended` needs only the trees that it has pinned."""
    own = (None if store.is_full else store.lease.folder, ended and ended.folder)
    with leases.locked(f"{store.root}/lock"):
        live, orphans = leases.survey(store.root)
        pinned = {tree for lease in live for tree in leases.pins(lease)}
        live = [lease for lease in live if lease not in own]
        before = size.on_disk(store.root)
        for orphan in orphans:
            scratch.remove(orphan)
        checkouts.forget_missing(store.root)
        if is_over := before > max_size:
            results.forget_missing_steps(store.root)

        horizon = min(map(leases.began, live), default=None)
        objects = {path for kind in _OBJECTS for path in store.stored(kind)}
        keep = {path for path in objects if horizon and results.changed(path) >= horizon}
        keep.update(path for tree in pinned for path in results.tree_paths(store, tree, with_folder=True))
        keep.update(store.path(TRACE, name) for name in step_records.fact_sets(store.root))
        targets = results.targets(store)
        found = results.survey(store, targets, spare_folders=not (is_over or checkouts.hold(store.root)))

        room, evicted = _Room(store, max_size) if is_over else None, set()
        if room:
            room.take(keep, must=True)
        for result in sorted(found, key=lambda result: (-result.need, -result.used)):
            must = _must_stay(result, horizon, evicts_outputs)
            if not room or room.take(result.paths, must):
                keep |= result.paths
            else:
                evicted.add(result.name)

        for cache in evicted.intersection(toolcaches.stored(store.root)):
            toolcaches.remove(cache)
        _sweep(store, objects - keep)  # before anything is written, since the disk may be full
        if store.writable:
            for target in targets:
                _prune(store, target, evicted)
            _tidy(store, folders=not live)
        after = size.on_disk(store.root)
        if after > max_size and evicts_outputs:
            scratch.remove(f"{store.root}/memo")
            after = size.on_disk(store.root)
        if store.writable:
            store.save_tally()
            with contextlib.suppress(OSError), store.totals() as totals:
                totals.size = after
    counted = {result.name for result in found if result.is_counted}
    return Collected(before, after, len(evicted & counted), len(orphans), len(live))


def collect_after(build: Store, max_size: int) -> int:
    """Returns the new size. It looks through a probe of its own, so that the build's notes stay few."""
    store = Store(build.root, Probe())
    store.open(tidy=False)
    try:
        return collect(store, max_size, evicts_outputs=False, ended=build.lease).after
    finally:
        store.close()


def _must_stay(result: Result, horizon: int | None, evicts_outputs: bool) -> bool:
    return bool(horizon and result.used >= horizon) or (result.need is Need.LINKED and not evicts_outputs)


class _Room:
    """What is left of the bound. Results share files and folders, and the first to need one pays for it."""

    def __init__(self, store: Store, max_size: int) -> None:
        counted: set[int] = set()
        paths = [path for kind in (*_OBJECTS, RECORD, INDEX) for path in store.stored(kind)]
        paths += toolcaches.stored(store.root)
        self._unpaid = {path: size.on_disk(path, counted) for path in paths}
        self._unpaid |= {folder: size.taken(os.lstat(folder)) for folder in {*map(os.path.dirname, paths)}}
        self._left = max_size - size.on_disk(store.root) + sum(self._unpaid.values())

    def take(self, paths: set[str], must: bool) -> bool:
        paths = paths | {*map(os.path.dirname, paths)}
        cost = sum(self._unpaid.get(path, 0) for path in paths)
        if cost > max(self._left, 0) and not must:
            return False
        self._left -= cost
        for path in paths:
            self._unpaid.pop(path, None)
        return True


def _prune(store: Store, target: str, evicted: set[str]) -> None:
    def stays(name: str) -> bool:
        return name not in evicted and os.path.exists(store.path(TRACE, name))

    def prune(record: Record) -> None:
        record.shallow = list(filter(stays, record.shallow))
        record.deep = list(filter(stays, record.deep))
        record.kept = [name for name in record.kept if name not in evicted]

    store.update(target, prune, older_stays=stays)


def _sweep(store: Store, doomed: set[str]) -> None:
    if doomed:
        scratch.remove(memo.path_of(store.root, "noop"))
    for number, path in enumerate(sorted(doomed)):  # a folder goes before its tree manifest
        # Renamed first, so that an interrupted sweep leaves no half of a folder under a tree's name.
        with contextlib.suppress(FileNotFoundError, PermissionError):
            os.rename(path, aside := f"{store.root}/build/tmp/swept-{os.getpid()}-{number}")
            scratch.remove(aside)


def _tidy(store: Store, folders: bool) -> None:
    with leases.locked(f"{store.root}/records.lock"):
        for path in store.stored(RECORD):
            store.probe.forget([path])
            record = records.decode(store.read(path) or b"")
            if not record or not (record.shallow or record.kept or record.rejected):
                scratch.remove(path)
    usage.forget_evicted(store)
    store.remember(
        "hashes", {path: known for path, known in store.probe.hashes.items() if os.path.lexists(path)}
    )
    for kind in (*_OBJECTS, RECORD, INDEX) if folders else ():
        for prefix in range(256):
            with contextlib.suppress(OSError):
                os.rmdir(f"{store.root}/{kind}/{prefix:02x}")
