"""Gather the items of concurrent callers into few requests, of a size that the server accepts."""

from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import trio

from hermetic.remote.reapi.messages import RefusedError

T = TypeVar("T")

_LANES = 4
_ITEM_OVERHEAD = 128  # bytes that a digest and its framing take


@dataclass
class _Order(Generic[T]):
    """One caller's items."""

    outstanding: int
    left_over: list[T] = field(default_factory=list)
    error: Exception | None = None
    done: trio.Event = field(default_factory=trio.Event)


class Batches(Generic[T]):
    """`send` deals with one batch, and returns an error or None for each of its items."""

    def __init__(
        self,
        nursery: trio.Nursery,
        send: Callable[[list[T]], Awaitable[Sequence[Exception | None]]],
        limit: int,
    ) -> None:
        self._nursery = nursery
        self._send = send
        self._limit = limit
        self._waiting: deque[tuple[T, int, _Order[T]]] = deque()
        self._lanes = 0

    async def submit(self, items: Iterable[tuple[T, int]]) -> list[T]:
        """Wait until each (item, size) is dealt with. Raises the first error of any.

        Returns the items that were too large or were refused, which the caller may try in another way.
        """
        items = list(items)
        if not items:
            return []
        order = _Order[T](len(items))
        self._waiting.extend((item, size + _ITEM_OVERHEAD, order) for item, size in items)
        while self._lanes < _LANES:
            self._lanes += 1
            self._nursery.start_soon(self._lane)
        await order.done.wait()
        if order.error:
            raise order.error
        return order.left_over

    async def _lane(self) -> None:
        while self._waiting:
            batch = [self._waiting.popleft()]
            room = self._limit - batch[0][1]
            while self._waiting and self._waiting[0][1] <= room:
                batch.append(self._waiting.popleft())
                room -= batch[-1][1]
            errors = await self._outcomes([(item, size) for item, size, _ in batch])
            for (item, _, order), error in zip(batch, errors, strict=True):
                if isinstance(error, RefusedError) and not error.denied:
                    order.left_over.append(item)
                else:
                    order.error = order.error or error
                order.outstanding -= 1
                if not order.outstanding:
                    order.done.set()
        self._lanes -= 1

    async def _outcomes(self, batch: list[tuple[T, int]]) -> Sequence[Exception | None]:
        """A batch that is refused as a whole is halved: it may be too large, or hold one bad item."""
        size = sum(size for _, size in batch)
        error: Exception = RefusedError("takes no batch of this size")
        if size <= self._limit:
            try:
                return await self._send([item for item, _ in batch])
            except Exception as raised:  # raised again in each caller
                error = raised
        if not isinstance(error, RefusedError) or error.denied or len(batch) == 1:
            return [error] * len(batch)
        if error.code == "UNIMPLEMENTED":
            self._limit = 0
        half = len(batch) // 2
        errors = [*await self._outcomes(batch[:half]), *await self._outcomes(batch[half:])]
        if error.code and not any(errors):  # so it was the size
            self._limit = min(self._limit, size * 3 // 4)
        return errors
