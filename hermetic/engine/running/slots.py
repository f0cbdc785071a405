"""The `-j` limit, and a run's time limit. Neither counts while the run waits in `need`."""

import heapq
import itertools
import math
import os
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress
from enum import Enum, auto
from functools import cache

import trio

from hermetic.graph import Graph, Target
from sandbox import Controls

_INPUTS_WEIGHED = 64
_SIZE_STEP = 4096  # bytes; within one step, the graph's own order stands


class Queue:
    """Admits runs with the largest sources first, so that a long one does not start last and end alone.

    It admits a few more than there are slots. Those have their sandboxes set up while they wait.
    """

    def __init__(self, graph: Graph, jobs: int) -> None:
        self._root = graph.root
        self.slots = trio.Semaphore(jobs)
        self._free = jobs + (jobs + 1) // 2
        self._by_size = jobs > 1
        self._order = {name: index for index, name in enumerate(graph.targets)}
        self._waiting: list[tuple[int, int, int, trio.Event]] = []
        self._tickets = itertools.count()
        self._size = cache(self._size_of)

    def _size_of(self, path: str) -> int:
        with suppress(OSError):
            return os.lstat(f"{self._root}/{path}").st_size
        return 0

    async def admit(self, target: Target) -> None:
        sources = [*filter(None, [target.item]), *target.inputs[:_INPUTS_WEIGHED]] if self._by_size else []
        weight = sum(map(self._size, sources)) // _SIZE_STEP
        turn = trio.Event()
        heapq.heappush(self._waiting, (-weight, self._order.get(target.name, 0), next(self._tickets), turn))
        try:
            await trio.lowlevel.checkpoint()  # let the others that are ready join the queue
            self._hand_out()
            await turn.wait()
        except trio.Cancelled:
            if turn.is_set():
                self.leave()
            turn.set()
            raise

    def leave(self) -> None:
        self._free += 1
        self._hand_out()

    def _hand_out(self) -> None:
        while self._free and self._waiting:
            if not (turn := heapq.heappop(self._waiting)[-1]).is_set():
                self._free -= 1
                turn.set()


class Ending(Enum):
    """Why a run ended."""

    BY_ITSELF = auto()
    TIMED_OUT = auto()
    ABANDONED = auto()  # the build stopped while it waited for a slot


class Slot:
    """One run's place in the queue, its -j slot and its time limit."""

    def __init__(self, queue: Queue, target: Target) -> None:
        self.ending = Ending.BY_ITSELF
        self._queue = queue
        self._target = target
        self._admitted = False
        self._held = False
        self._waits = 0
        self._left = target.timeout or math.inf
        self._clock = trio.CancelScope()

    async def enter(self) -> bool:
        """Wait until its sandbox may be set up. False if the recipe must then wait for a slot."""
        await self._queue.admit(self._target)
        self._admitted = True
        with suppress(trio.WouldBlock):
            self._queue.slots.acquire_nowait()
            self._held = True
        return self._held

    async def supervise(self, start: Callable[[], bool], controls: Controls) -> None:
        """`start` is called when the recipe's turn has come, and says whether it is still wanted."""
        if not self._held:
            await self._acquire()
            if not start():
                self.ending = Ending.ABANDONED
                return controls.kill()
            controls.start()
        if self._target.timeout:
            self._start_clock()
            with self._clock:
                await trio.sleep_forever()
            self.ending = Ending.TIMED_OUT
            controls.kill()

    async def _acquire(self) -> None:
        await self._queue.slots.acquire()
        if self._held or self._waits:  # another of the run's calls has come or gone meanwhile
            self._queue.slots.release()
        else:
            self._held = True

    def release(self) -> None:
        if self._held:
            self._queue.slots.release()
        if self._admitted:
            self._queue.leave()
        self._held = self._admitted = False

    def _start_clock(self) -> None:
        self._clock.deadline = trio.current_time() + self._left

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
                await self._acquire()
                if self._held:
                    self._start_clock()
