"""The `-j` limit, and a run's time limit. Neither counts while the run waits in `need`."""

import math
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

import trio


class Slot:
    def __init__(self, slots: trio.Semaphore, timeout: float | None) -> None:
        self.timed_out = False
        self._slots = slots
        self._held = False
        self._waits = 0
        self._left = math.inf if timeout is None else timeout
        self._clock = trio.CancelScope()

    async def acquire(self) -> None:
        await self._slots.acquire()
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
                await self.acquire()
                if self._held:
                    self._start_clock()
