"""When to give up on a server, so that a dead or slow one costs a bounded wait, once."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

_ALLOWANCE = 1.0  # seconds for any request
_BYTES_A_SECOND = 1 << 20  # and more for the data that is on its way
_FORGIVEN_AFTER = 60.0
_TICK = 0.25


class GivenUpError(Exception):
    """The server is no longer used. The reason has been reported."""


class Breaker:
    """A timeout on each request would let a server that is always a little quicker stall a build for hours.

    So all the time in which some request is overdue comes out of one budget.
    """

    def __init__(self, timeout: float, report: Callable[[str], None], cpu_share: Callable[[], float]) -> None:
        self._timeout = timeout
        self._report = report
        self._cpu_share = cpu_share
        self.now = 0.0  # the seconds that the server has had
        self._in_flight = 0
        self._due: dict[trio.CancelScope, float] = {}
        self.tripped = False

    async def keep_time(self) -> None:
        """Counts ticks, not the clock: while this process is busy or stopped, the server is not late.

        A tick counts for less when the CPUs are oversubscribed, since an answer may be here and unread.
        """
        late = last_late = 0.0
        while late < self._timeout:
            await trio.sleep(_TICK)
            tick = _TICK * self._cpu_share()
            if any(due <= self.now for due in self._due.values()):
                late, last_late = late + tick, self.now
            elif self.now - last_late >= _FORGIVEN_AFTER:
                late = 0.0
            self.now += tick
        self.trip(f"is {self._timeout:g} s late with its answers (see --remote-timeout)")

    def trip(self, reason: str) -> GivenUpError:
        if not self.tripped:
            self.tripped = True
            self._report(reason)
            for wait in self._due:
                wait.cancel()
        return GivenUpError()

    @contextmanager
    def guarded(self, seconds: float = math.inf) -> Iterator[None]:
        """Around a wait that ends if the server is given up."""
        if self.tripped:
            raise GivenUpError
        with trio.CancelScope() as wait:
            self._due[wait] = self.now + seconds
            try:
                yield
            finally:
                del self._due[wait]
        if wait.cancelled_caught:
            raise GivenUpError

    @contextmanager
    def timed(self, size: int = 0) -> Iterator[None]:
        """Around a wait for the server to move `size` bytes."""
        self._in_flight += size
        try:
            with self.guarded(_ALLOWANCE + self._in_flight / _BYTES_A_SECOND):
                yield
        finally:
            self._in_flight -= size
