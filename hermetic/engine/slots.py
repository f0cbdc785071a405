"""The `-j` limit, and a run's time limit. Neither counts while the run waits in `need`."""

import heapq
import itertools
import math
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from functools import cache

import trio

from hermetic.graph import Graph, Target

_INPUTS_WEIGHED = 64
_SIZE_STEP = 4096  # bytes; within one step, the graph's own order stands


class Slots:
    """Hands out the slots: largest sources first, so that a long run does not start last and end alone."""

    def __init__(self, graph: Graph, jobs: int) -> None:
        self._root = graph.root
        self._free = jobs
        self._by_size = jobs > 1
        self._order = {name: index for index, name in enumerate(graph.targets)}
        self._waiting: list[tuple[float, int, int, trio.Event]] = []
        self._tickets = itertools.count()
        self._size = cache(self._size_of)

    def _size_of(self, path: str) -> int:
        with suppress(OSError):
            return os.lstat(f"{self._root}/{path}").st_size
        return 0

    async def acquire(self, target: Target, resuming: bool) -> None:
        sources = [*filter(None, [target.item]), *target.inputs[:_INPUTS_WEIGHED]] if self._by_size else []
        weight = math.inf if resuming else sum(map(self._size, sources)) // _SIZE_STEP
        turn = trio.Event()
        heapq.heappush(self._waiting, (-weight, self._order.get(target.name, 0), next(self._tickets), turn))
        try:
            await trio.lowlevel.checkpoint()  # let the others that are ready join the queue
            self._hand_out()
            await turn.wait()
        except trio.Cancelled:
            if turn.is_set():
                self.release()
            turn.set()
            raise

    def release(self) -> None:
        self._free += 1
        self._hand_out()

    def _hand_out(self) -> None:
        while self._free and self._waiting:
            if not (turn := heapq.heappop(self._waiting)[-1]).is_set():
                self._free -= 1
                turn.set()


class Slot:
    """One run's hold on a slot."""

    def __init__(self, slots: Slots, target: Target) -> None:
        self._target = target
        self.timed_out = False
        self._slots = slots
        self._held = False
        self._waits = 0
        self._left = target.timeout or math.inf
        self._clock = trio.CancelScope()

    async def acquire(self, resuming: bool = False) -> None:
        await self._slots.acquire(self._target, resuming)
        if self._held or self._waits:  # another of the run's calls has come or gone meanwhile
            self._slots.release()
        else:
            self._held = True

    def release(self) -> None:
        if self._held:
            self._held = False
            self._slots.release()

    def _start_clock(self) -> None:
        self._clock.deadline = trio.current_time() + self._left

    async def enforce_timeout(self, kill: Callable[[], None]) -> None:
        self._start_clock()
        with self._clock:
            await trio.sleep_forever()
        self.timed_out = True
        kill()

    @asynccontextmanager
    async def given_up(self) -> AsyncIterator[None]:
        if self._held:
            self._left, self._clock.deadline = self._clock.deadline - trio.current_time(), math.inf
        self._waits += 1
        self.release()
        try:
            yield
        finally:
            self._waits -= 1
            if not self._waits:
                await self.acquire(resuming=True)
                if self._held:
                    self._start_clock()
