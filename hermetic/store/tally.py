"""What a store has done, for `hermetic stats`, and about how large it has grown.

A build counts in memory, and adds its counts to the store's totals once, at its end.
"""

import json
import os
import threading
import zlib
from contextlib import suppress
from dataclasses import dataclass, field

FILE = "build/tally"
SECONDS = "seconds"  # the memo of how long each key's last run took

_HEADER = b"hermetic-tally 1\n"
_MOST_TIMES, _MOST_UNCACHED = 50_000, 2000


@dataclass
class Totals:
    runs: int = 0
    hits: int = 0
    seconds_run: float = 0.0
    seconds_saved: float = 0.0
    uncached: dict[str, str] = field(default_factory=dict)  # why, for each name whose last run was not stored
    size: int = -1  # as last measured, plus what was written since; -1 if it never was
    stuck: list[int] = field(default_factory=list)  # the last limit, and the size that trimming to it left

    def encode(self) -> bytes:
        return _HEADER + json.dumps(vars(self)).encode()


def load(store: str) -> Totals:
    """A damaged file starts the count afresh."""
    with suppress(OSError, ValueError, TypeError), open(f"{store}/{FILE}", "rb") as file:
        if file.read(len(_HEADER)) == _HEADER:
            totals = Totals(**json.loads(file.read()))
            if [*map(type, vars(totals).values())] == [*map(type, vars(Totals()).values())]:
                return totals
    return Totals()


class Tally:
    """Any thread may call it. Nothing here touches the disk."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs: list[tuple[str, float, str, str]] = []
        self._hits: list[str] = []
        self._bytes = 0

    def ran(self, key: str, seconds: float, uncached: str = "", name: str = "") -> None:
        """`uncached` says why the result was not stored. `name` is for the user, if the key is not."""
        with self._lock:
            self._runs.append((key, seconds, uncached, name or key))

    def hit(self, key: str) -> None:
        """It saves as long as the key's last run took."""
        with self._lock:
            self._hits.append(key)

    def grew(self, size: int) -> None:
        with self._lock:
            self._bytes += size

    @property
    def has_news(self) -> bool:
        return bool(self._runs or self._hits or self._bytes)

    def move_to(self, totals: Totals, times: dict[int, float]) -> bool:
        """Adds the counts and starts again. Returns whether `times` has changed."""
        with self._lock:
            runs, hits, grown = self._runs, self._hits, self._bytes
            self._runs, self._hits, self._bytes = [], [], 0
        for key, seconds, _, name in runs:
            times.pop(_short(key), None)  # so that the newest come last
            times[_short(key)] = seconds
            totals.uncached.pop(name, None)
        totals.uncached.update((name, reason) for _, _, reason, name in runs if reason)
        totals.runs += len(runs)
        totals.hits += len(hits)
        totals.seconds_run += sum(seconds for _, seconds, _, _ in runs)
        totals.seconds_saved += sum(times.get(_short(key), 0.0) for key in hits)
        totals.size += grown if totals.size >= 0 else 0
        for number in list(times)[:-_MOST_TIMES] if runs else ():
            del times[number]
        totals.uncached = dict(list(totals.uncached.items())[-_MOST_UNCACHED:])
        return bool(runs)


def _short(key: str) -> int:
    return zlib.crc32(os.fsencode(key))
