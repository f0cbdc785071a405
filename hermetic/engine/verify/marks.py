"""Writes what `verify` has learned of a result to the store, and tells the remote cache."""

from dataclasses import replace

from hermetic.engine.caching.remember import remember
from hermetic.engine.coordinator import Coordinator
from hermetic.engine.resolution import Resolution
from hermetic.engine.running import traits
from hermetic.probe import digest_of
from hermetic.report import Violation
from hermetic.store import memo, toolcaches
from hermetic.store.records import Record
from hermetic.store.traces import Shallow
from sandbox.rules.machine import Trait

_DIFFERED = "differed"  # a folder of memos, by trace


class Marks:
    def __init__(self, coordinator: Coordinator) -> None:
        self._coordinator = coordinator
        self._store = coordinator.folders.store

    def is_verified(self, found: Resolution) -> bool:
        return found.trace_id in self._store.record(found.target.name).verified

    def verify(self, found: Resolution) -> None:
        trace_id = found.trace_id
        assert trace_id
        self._store.update(found.target.name, lambda record: record.mark_verified(trace_id))
        self._offer(found)

    def differences(self, found: Resolution) -> list[Violation] | None:
        """The findings of a result that is still served although a rerun has differed. Otherwise None."""
        rows = memo.load(memo.path_of(self._store.root, f"{_DIFFERED}/{found.trace_id}"))
        return None if rows is None else [Violation(*row) for row in rows]

    def note_differences(self, found: Resolution, findings: list[Violation]) -> None:
        def change(record: Record) -> None:
            record.verified = [name for name in record.verified if name != found.trace_id]

        self._store.update(found.target.name, change)
        self._store.remember(f"{_DIFFERED}/{found.trace_id}", list(map(tuple, findings)))

    def key_on(self, found: Resolution, wanted: set[Trait]) -> None:
        """Have the result served only where these traits are the same."""
        assert found.trace
        present, checker = traits.of_trace(found.trace), self._coordinator.checker
        if wanted == present:
            return
        trace = traits.keyed(checker, found.trace, wanted)
        if wanted - present:
            self._withdraw(found)
        elif _id_of(trace) in self._store.record(found.target.name).rejected:
            return
        found.trace, found.trace_id, found.deep_id = trace, None, None
        remember(checker, self._coordinator.done, found)
        self._offer(found)

    def reject(self, found: Resolution, rerun: Resolution) -> None:
        def keep_both(record: Record) -> None:
            for tree in filter(None, (found.tree, rerun.tree)):
                record.keep(tree)

        self._store.update(found.target.name, keep_both)
        self._withdraw(found)
        if found.target.tool_caches:  # or they could give the next build the same result
            with toolcaches.acquire(self._store, self._coordinator.graph.root, found.target.name) as cache:
                if cache:
                    cache.empty()

    def _withdraw(self, found: Resolution) -> None:
        failed = found.trace
        assert failed

        def likeness(trace: Shallow) -> object:
            return trace.output, trace.recipe, traits.of_trace(trace)

        def change(record: Record) -> None:
            # The same outputs under another trace, as from another mode, are no more to be trusted.
            for name in list(record.shallow):
                if (trace := self._store.trace(Shallow, name)) and likeness(trace) == likeness(failed):
                    record.reject(name)
            record.reject(_id_of(failed))

        self._store.update(found.target.name, change)
        self._offer(replace(found))  # so that it is withdrawn there too, if it was published
        found.trace_id = found.deep_id = None

    def _offer(self, found: Resolution) -> None:
        if self._coordinator.remote and found.trace_id:
            self._coordinator.remote.offer(found)


def _id_of(trace: Shallow) -> str:
    return digest_of(trace.encode())
