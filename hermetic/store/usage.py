"""When each trace was last used, for `gc`, without a write for every hit.

Each distinct request keeps one list of the traces that answered it, and the list's time counts for them
all. A trace that drops off a list takes that time as its own.
"""

import contextlib
import os

from hermetic.store import memo
from hermetic.store.objects import TRACE, Store


def note(store: Store, request: str, traces: set[str]) -> None:
    path = memo.path_of(store.root, f"used/{request}")
    for trace in set(memo.load(path) or ()) - traces:
        with contextlib.suppress(OSError):
            used = max(os.stat(path).st_mtime_ns, os.stat(store.path(TRACE, trace)).st_mtime_ns)
            os.utime(store.path(TRACE, trace), ns=(used, used))
        store.probe.forget([store.path(TRACE, trace)])
    store.remember(f"used/{request}", list(traces))


def last_used(store: Store) -> dict[str, int]:
    times: dict[str, int] = {}
    with contextlib.suppress(FileNotFoundError):
        for entry in sorted(
            os.scandir(memo.path_of(store.root, "used")), key=lambda entry: entry.stat().st_mtime_ns
        ):
            times.update(dict.fromkeys(memo.load(entry.path) or (), entry.stat().st_mtime_ns))
    return times


def forget_evicted(store: Store) -> None:
    """Removes each list that has no trace left."""
    with contextlib.suppress(OSError):
        for entry in os.scandir(memo.path_of(store.root, "used")):
            if not any(os.path.exists(store.path(TRACE, name)) for name in memo.load(entry.path) or ()):
                os.unlink(entry.path)
