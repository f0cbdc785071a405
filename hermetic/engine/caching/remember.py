"""Make a resolution a candidate for later builds."""

from collections.abc import Mapping

from hermetic.engine.caching.check import Checker
from hermetic.engine.resolution import Resolution, Trust
from hermetic.store.records import Record
from hermetic.store.traces import Deep


def remember(checker: Checker, done: Mapping[str, Resolution], resolution: Resolution) -> None:
    """Store the traces, and put them first in the target's record."""
    store, target, trace = checker.store, resolution.target, resolution.trace
    assert trace
    if not store.writable:
        return
    ran = resolution.status == "ran" and bool(target.command)
    cached = target.cache and resolution.trust is Trust.OBSERVED
    if cached and resolution.deep_id is None:
        resolution.trace_id = resolution.trace_id or store.put_trace(trace)
        deps = {edge.key: done[edge.key].deep_id or "" for edge in trace.edges}
        if all(deps.values()):
            resolution.deep_id = store.put_trace(Deep(resolution.trace_id, deps))
        if ran:
            _note_observations(checker, resolution)

    def update(record: Record) -> None:
        if resolution.trace_id:
            record.promote(resolution.trace_id, resolution.deep_id)
        else:
            record.keep(trace.output)
        if ran:
            record.reasons = list(resolution.reasons)

    known = store.record(target.name)
    is_first = known.shallow[:1] == [resolution.trace_id] and resolution.deep_id in (
        None,
        *known.deep[:1],
    )
    if ran or not is_first:
        store.update(target.name, update)
    if resolution.trace_id in store.record(target.name).rejected:
        resolution.trace_id = resolution.deep_id = None


def _note_observations(checker: Checker, resolution: Resolution) -> None:
    """Repeat the run's observations through the probe, so that the no-op path watches those paths too."""
    target, trace = resolution.target, resolution.trace
    assert trace
    if any(checker.changes(target, trace)):
        checker.store.probe.disturb()
