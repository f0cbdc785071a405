"""When to give up on a server, so that a dead or slow one costs a bounded wait, once."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import trio

_ALLOWANCE = 1.0  # seconds for any request
_BYTES_A_SECOND = 1 << 20  # and more for the data that is on its way
_FORGIVEN_AFTER = 60.0


class GivenUpError(Exception):
    """The server is no longer used. The reason has been reported."""


class Breaker:
    """A timeout on each request would let a server that is always a little quicker stall a build for hours.

    So all the time in which some request is overdue comes out of one budget.
    """

    def __init__(self, timeout: float, report: Callable[[str], None]) -> None:
        self._timeout = timeout
        self._report = report
        self._budget = timeout
        self._charged_until = 0.0
        self._in_flight = 0
        self._waits: set[trio.CancelScope] = set()
        self.tripped = False

    def trip(self, reason: str) -> GivenUpError:
        if not self.tripped:
            self.tripped = True
            self._report(reason)
            for wait in self._waits:
                wait.cancel()
        return GivenUpError()

    @contextmanager
    def untimed(self) -> Iterator[trio.CancelScope]:
        """Around a wait that ends if the server is given up."""
        if self.tripped:
            raise GivenUpError
        with trio.CancelScope() as wait:
            self._waits.add(wait)
            try:
                yield wait
            finally:
                self._waits.remove(wait)
        if wait.cancelled_caught:
            raise self._too_slow()

    @contextmanager
    def timed(self, size: int = 0) -> Iterator[None]:
        """Around a wait for the server to move `size` bytes."""
        start = trio.current_time()
        if start - self._charged_until > _FORGIVEN_AFTER:
            self._budget = self._timeout
        with self.untimed() as wait:
            self._in_flight += size
            due = start + _ALLOWANCE + self._in_flight / _BYTES_A_SECOND
            wait.deadline = due + self._budget
            try:
                yield
            finally:
                self._in_flight -= size
                self._charge(due)

    def _charge(self, due: float) -> None:
        now = trio.current_time()
        if now > due:
            self._budget -= now - max(due, self._charged_until)
            self._charged_until = now
            if self._budget <= 0:
                self._too_slow()

    def _too_slow(self) -> GivenUpError:
        return self.trip(f"is more than {self._timeout:g} s late with its answers (see --remote-timeout)")
