"""Keeps a store to HERMETIC_STORE_MAX_SIZE. Builds add up what they write, so few need to measure."""

from contextlib import suppress

from hermetic.store import size, tally
from hermetic.store.objects import Store, StoreError

_LOW_WATER = 0.8  # of the limit, so that the next trimming is far off
_SLACK = 0.1  # by which a store that cannot be brought under the limit must grow before another try


def enforce(store: Store) -> None:
    """Call it when a build is over, and before its store is closed."""
    if not store.writable:
        return
    store.save_tally()
    totals, limit = tally.load(store.root), size.limit()
    is_stuck = totals.stuck[:1] == [limit] and totals.size <= totals.stuck[-1] + limit * _SLACK
    if 0 <= totals.size <= limit or is_stuck:
        return
    with suppress(OSError, StoreError):  # the build itself has gone well
        if (now := size.on_disk(store.root)) > limit * (1 if totals.size < 0 else _LOW_WATER):
            from hermetic.store import gc

            store.flush()
            now = gc.collect_after(store, int(limit * _LOW_WATER))
        with store.totals() as totals:
            totals.size, totals.stuck = now, [limit, now] if now > limit else []
