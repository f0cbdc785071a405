"""Mark and sweep from the records, and eviction by least recent use."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

from hermetic.store import leases, memo, records, step_records, toolcaches, usage
from hermetic.store.codec import is_id
from hermetic.store.objects import BLOB, CACHE, RECORD, TRACE, TREE, Store
from hermetic.store.records import Record
from hermetic.store.step_traces import StepTrace
from hermetic.store.traces import GLOB, SOURCE, Deep, HostSet, Shallow
from paths import scratch


@dataclass
class Collected:
    before: int  # bytes
    after: int
    evicted: int  # results
    orphans: int
    builds: int  # running ones, whose objects were spared


@dataclass
class Result:
    """What is evicted as a whole: a shallow trace, a tree kept without one, or a target's tool caches."""

    name: str
    used: int
    paths: set[str]


def stored(store: Store, kind: str) -> Iterator[str]:
    """The path of each object of a kind."""
    with contextlib.suppress(FileNotFoundError):
        for prefix in sorted(os.listdir(f"{store.root}/{kind}")):
            with contextlib.suppress(NotADirectoryError):
                yield from (entry.path for entry in os.scandir(f"{store.root}/{kind}/{prefix}"))


def _size(path: str) -> int:
    files = [os.path.join(folder, name) for folder, _, names in os.walk(path) for name in names]
    total = 0
    for file in files if os.path.isdir(path) else [path]:
        with contextlib.suppress(OSError):
            total += os.lstat(file).st_size
    return total


def _changed(path: str) -> int:
    try:
        return os.lstat(path).st_mtime_ns
    except OSError:
        return 0


def _tree_paths(store: Store, name: str) -> set[str]:
    blobs = (entry.blob for entry in (store.tree(name) or {}).values() if entry.blob)
    return {store.path(TREE, name), store.path(CACHE, name), *(store.path(BLOB, blob) for blob in blobs)}


class _Marker:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._used = usage.last_used(store)
        self._parents: dict[str, str] = {}

    def results(self, record: Record) -> Iterator[Result]:
        store = self._store
        deeps = {name: store.trace(Deep, name) for name in record.deep}
        for name in record.shallow:
            if trace := store.trace(Shallow, name):
                traces = [name, *(key for key, deep in deeps.items() if deep and deep.shallow == name)]
                paths = {store.path(TRACE, trace) for trace in [*traces, *self._host_sets(trace.host)]}
                blobs = [
                    trace.log,
                    *(request.value for request in trace.requests if request.kind in (SOURCE, GLOB)),
                ]
                paths |= _tree_paths(store, trace.output) | {
                    store.path(BLOB, blob) for blob in blobs if is_id(blob)
                }
                used = max(self._used.get(name, 0), _changed(store.path(TRACE, name)))
                yield Result(name, used, paths | {store.record_path(record.target)})
            elif step := store.trace(StepTrace, name):
                paths = {store.path(TRACE, each) for each in (name, step.host, step.environment)}
                paths |= {store.record_path(record.target), *(store.path(BLOB, blob) for blob in step.blobs)}
                yield Result(name, max(self._used.get(name, 0), _changed(store.path(TRACE, name))), paths)
        for name in record.kept:
            path = store.record_path(record.target)
            yield Result(name, _changed(path), _tree_paths(store, name) | {path})

    def _host_sets(self, name: str) -> Iterator[str]:
        while name:
            yield name
            if name not in self._parents:
                host = self._store.trace(HostSet, name)
                self._parents[name] = host.parent if host else ""
            name = self._parents[name]


def collect(store: Store, max_size: int | None) -> Collected:
    own = None if store.is_full else store.lease.folder
    with leases.locked(f"{store.root}/lock"):
        live, orphans = leases.survey(store.root)
        live = [lease for lease in live if lease != own]
        before = _size(store.root)
        for orphan in orphans:
            scratch.remove(orphan)
        horizon = min(map(leases.began, live), default=None)
        objects = [path for kind in (BLOB, TREE, TRACE, CACHE) for path in stored(store, kind)]
        keep = {path for path in objects if horizon and _changed(path) >= horizon}
        keep.update(
            path for lease in live for tree in leases.pins(lease) for path in _tree_paths(store, tree)
        )

        keep.update(store.path(TRACE, name) for name in step_records.fact_sets(store.root))

        found = list(
            filter(None, (records.decode(store.read(path) or b"") for path in stored(store, RECORD)))
        )
        marker = _Marker(store)
        results = [result for record in found for result in marker.results(record)]
        results += (Result(cache, _changed(cache), {cache}) for cache in toolcaches.stored(store.root))
        room = (
            float("inf")
            if max_size is None
            else max_size - _size(f"{store.root}/memo") - sum(map(_size, keep))
        )
        evicted = set()
        for result in sorted(results, key=lambda result: -result.used):
            room -= sum(map(_size, result.paths - keep)) if max_size is not None else 0
            if room >= 0 or (horizon and result.used >= horizon):
                keep |= result.paths
            else:
                evicted.add(result.name)

        for cache in evicted.intersection(toolcaches.stored(store.root)):
            toolcaches.remove(cache)
        doomed = set(objects) - keep
        _sweep(store, doomed)  # before anything is written, since the disk may be full
        if store.writable:
            for record in found:
                store.update(record.target, partial(_prune, store, evicted))
            _tidy(store, folders=not live)
        if max_size is not None and _size(store.root) > max_size:
            scratch.remove(f"{store.root}/memo")
    return Collected(before, _size(store.root), len(evicted), len(orphans), len(live))


def _prune(store: Store, evicted: set[str], record: Record) -> None:
    def stays(name: str) -> bool:
        return name not in evicted and os.path.exists(store.path(TRACE, name))

    record.shallow = list(filter(stays, record.shallow))
    record.deep = list(filter(stays, record.deep))
    record.kept = [name for name in record.kept if name not in evicted]


def _sweep(store: Store, doomed: set[str]) -> None:
    if doomed:
        scratch.remove(memo.path_of(store.root, "noop"))
    for path in sorted(doomed):  # a folder goes before its tree manifest
        # Renamed first, so that an interrupted sweep leaves no half of a folder under a tree's name.
        with contextlib.suppress(FileNotFoundError):
            os.rename(path, aside := f"{store.root}/build/tmp/swept")
            scratch.remove(aside)


def _tidy(store: Store, folders: bool) -> None:
    with leases.locked(f"{store.root}/records.lock"):
        for path in stored(store, RECORD):
            store.probe.forget([path])
            record = records.decode(store.read(path) or b"")
            if not record or not (record.shallow or record.kept or record.rejected):
                scratch.remove(path)
    store.remember(
        "hashes", {path: known for path, known in store.probe.hashes.items() if os.path.lexists(path)}
    )
    for kind in (BLOB, TREE, TRACE, CACHE, RECORD) if folders else ():
        for prefix in range(256):
            with contextlib.suppress(OSError):
                os.rmdir(f"{store.root}/{kind}/{prefix:02x}")
