"""All that a store holds, as the units in which it is evicted."""

import glob
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum

from hermetic.store import checkouts, index, records, step_records, toolcaches, usage
from hermetic.store.codec import is_id
from hermetic.store.objects import BLOB, CACHE, INDEX, RECORD, TRACE, TREE, Store
from hermetic.store.step_records import StepRecord, StepRecords
from hermetic.store.step_traces import StepTrace
from hermetic.store.traces import GLOB, SOURCE, Deep, HostSet, Shallow
from paths import scratch


class Need(IntEnum):
    PAST = 0
    CURRENT = 1  # a checkout's files came from it, so it would answer a clean build
    LINKED = 2  # and a checkout has no other copy of them


@dataclass
class Result:
    """A trace with all that it names, a tree, or a target's tool caches."""

    name: str
    used: int
    paths: set[str]
    need: Need = Need.PAST
    is_counted: bool = True  # False for a part of another


def changed(path: str) -> int:
    try:
        return os.lstat(path).st_mtime_ns
    except OSError:
        return 0


def tree_paths(store: Store, name: str, with_folder: bool) -> set[str]:
    blobs = (store.path(BLOB, entry.blob) for entry in (store.tree(name) or {}).values() if entry.blob)
    return {store.path(TREE, name), *blobs, *[store.path(CACHE, name)] * with_folder}


def targets(store: Store) -> set[str]:
    """The names that have a record or an index."""
    listed = (records.decode(store.read(path) or b"") for path in store.stored(RECORD))
    indexed = map(index.load, store.stored(INDEX))
    return {record.target for record in listed if record} | {each[0] for each in indexed if each}


def _step_records(store: str) -> dict[str, Iterable[StepRecord]]:
    files = glob.glob(f"{glob.escape(store)}/{step_records.FOLDER}/*")
    return {file: StepRecords(file).by_key.values() for file in files}


def _is_missing(path: str) -> bool:
    try:
        os.lstat(path)
    except OSError as error:
        return isinstance(error, FileNotFoundError) and os.path.isabs(path)
    return False


def forget_missing_steps(store: str) -> None:
    """Removes the records of each checkout that has none of its files left."""
    for file, steps in _step_records(store).items():
        paths = [path for step in steps for path in (*step.outputs, *step.facts) if path[:1] == "/"]
        if paths and all(map(_is_missing, paths)):
            scratch.remove(file)


def survey(store: Store, names: Iterable[str], spare_folders: bool) -> list[Result]:
    """Only a result that is in use comes with its folder, unless there is to be `spare_folders`."""
    marker = _Marker(store, spare_folders)
    found = [result for name in names for result in marker.results(name)]
    linked = checkouts.linked(store.root, known={})
    marker.raise_need(linked)
    for tree in linked:  # whether or not a record still leads to it
        used = max((result.used for result, _ in marker.makers[tree].values()), default=0)
        found.append(Result(f"link {tree}", used, tree_paths(store, tree, True), Need.LINKED, False))
    return found + [Result(cache, changed(cache), {cache}) for cache in toolcaches.stored(store.root)]


class _Marker:
    def __init__(self, store: Store, spare_folders: bool) -> None:
        self._store = store
        self._spare_folders = spare_folders
        self._used = usage.last_used(store)
        self._parents: dict[str, str] = {}
        steps = (step for each in _step_records(store.root).values() for step in each)
        self._current = {trace for step in steps for _, trace in step.traces}
        # For each tree, and each target that has made it, the result that was last used.
        self.makers: dict[str, dict[str, tuple[Result, Shallow]]] = defaultdict(dict)

    def results(self, target: str) -> Iterator[Result]:
        store, record = self._store, self._store.record(target)
        lists = {store.record_path(target), store.index_path(target)}
        deeps = {name: store.trace(Deep, name) for name in record.deep}
        made = 0
        for name in reversed([*record.shallow, *(row.trace for row in store.older(target))]):
            made = max(made, changed(store.path(TRACE, name)))  # it was used since those behind it were made
            if trace := store.trace(Shallow, name):
                traces = [name, *(key for key, deep in deeps.items() if deep and deep.shallow == name)]
                used = max(self._used.get(name, 0), changed(store.path(TRACE, name)))
                result = Result(name, used, self._paths(trace, traces) | lists)
                rival = self.makers[trace.output].get(target)
                if not rival or rival[0].used <= used:
                    self.makers[trace.output][target] = result, trace
                yield result
            elif step := store.trace(StepTrace, name):
                paths = {store.path(TRACE, each) for each in (name, step.host, step.environment)}
                paths |= {store.path(BLOB, blob) for blob in step.blobs}
                yield Result(name, made, paths | lists, Need.CURRENT if name in self._current else Need.PAST)
        for name in record.kept:
            paths = tree_paths(store, name, with_folder=True)
            yield Result(name, changed(store.record_path(target)), paths | lists)

    def _paths(self, trace: Shallow, traces: list[str]) -> set[str]:
        store = self._store
        blobs = [trace.log, *(request.value for request in trace.requests if request.kind in (SOURCE, GLOB))]
        return (
            {store.path(TRACE, name) for name in [*traces, *self._host_sets(trace.host)]}
            | {store.path(BLOB, blob) for blob in blobs if is_id(blob)}
            | tree_paths(store, trace.output, self._spare_folders)
        )

    def _host_sets(self, name: str) -> Iterator[str]:
        while name:
            yield name
            if name not in self._parents:
                host = self._store.trace(HostSet, name)
                self._parents[name] = host.parent if host else ""
            name = self._parents[name]

    def raise_need(self, linked: set[str]) -> None:
        """Of the results that made these trees, and of those that they were made from."""
        pending = [(tree, target, Need.LINKED) for tree in linked for target in self.makers[tree]]
        for tree, target, need in pending:
            if (maker := self.makers[tree].get(target)) and maker[0].need < need:
                result, trace = maker
                result.need = need
                if need is Need.LINKED:
                    result.paths.add(self._store.path(CACHE, tree))
                pending += ((edge.value, edge.key, Need.CURRENT) for edge in trace.edges)
