"""Runs an in-place target again if it went by times, as `cp -u` and a nested make do.

All files on disk are shown with one time, so such a run takes its old side file for up to date, and opens
neither that nor its source.
"""

from collections.abc import Mapping
from dataclasses import replace

from hermetic.engine.caching.check import Checker
from hermetic.engine.leftovers.tracked import Tracked
from hermetic.engine.resolution import Resolution, Trust
from hermetic.engine.settings import RunOnce, RunSettings
from hermetic.store.traces import COMPARED, Fact
from paths import FILE, join
from sandbox.rules.git import GIT
from sandbox.rules.shown import EPOCH, READ, STAT, Shown

STEP = 2  # seconds between two times that every tool can tell apart


def in_real_order(times: Mapping[str, int], after: int) -> dict[str, int]:
    """Times to show that keep only the order of the real ones. They start after the second `after`."""
    ranks = {time: rank for rank, time in enumerate(sorted({*times.values()}), 1)}
    return {path: (after + ranks[time] * STEP) * 10**9 for path, time in times.items()}


async def settle(
    first: Resolution, run: RunOnce, settings: RunSettings, checker: Checker, tracked: Tracked
) -> Resolution:
    """The result with the unopened files in their real order. Its trace depends on their bytes."""
    unread, probe = _unread(first, checker), checker.store.probe
    if len(unread) < 2:
        return first
    root = checker.project.layout.root
    on_disk = {path: shown.version[1] for path, shown in unread.items() if shown.version and not shown.age}
    maybe_products = on_disk.keys() - await tracked.paths() if on_disk else set()
    if not maybe_products:
        return first
    result, has_new_input = first, any(shown.digest for shown in unread.values())
    if has_new_input or min(on_disk[path] for path in maybe_products) < max(on_disk.values()):
        # What other targets have made keeps the fixed time, and so is the newest.
        times = in_real_order(on_disk, EPOCH - STEP * (len(on_disk) + 1))
        second, _ = await run(replace(settings, times=times, quiet=True))
        if second.trace and second.status != "skipped" and second.tree != first.tree:
            second.started, second.seconds = first.started, first.seconds + second.seconds
            result = second
    # An edit to a source that it did not open must run it again.
    assert result.trace
    rows = (
        Fact(0, COMPARED, join(root, path), shown.digest or probe.digest(shown.real, shown.version))
        for path, shown in _unread(result, checker).items()
    )
    try:
        result.trace = replace(result.trace, facts=tuple(sorted((*result.trace.facts, *rows))))
    except OSError:  # one has just changed, or cannot be read
        result.trust = Trust.UNSURE
    return result


def _unread(result: Resolution, checker: Checker) -> dict[str, Shown]:
    """The project's files that the run found, and neither opened nor replaced."""
    trace = result.trace
    assert trace
    read = {fact.path for fact in trace.facts if fact.aspect == READ}
    found = [
        fact.path
        for fact in trace.facts
        if fact.aspect == STAT
        and f"{FILE}:" in fact.value
        and fact.path not in read
        and f"/{GIT}/" not in fact.path
    ]
    if not found:
        return {}
    view, project, written = (
        checker.last_view(result.target, trace),
        checker.project,
        {*result.written},
    )
    shown = ((project.relative(path), view.look(path)) for path in found)
    return {path: each for path, each in shown if path and path not in written and each.kind == FILE}
