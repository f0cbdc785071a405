"""Gather the items of concurrent callers into few requests."""

from collections import deque
from collections.abc import Awaitable, Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

import trio

T = TypeVar("T")

_LANES = 4
_ITEM_OVERHEAD = 128  # bytes that a digest and its framing take


@dataclass
class _Order:
    outstanding: int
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
        self._waiting: deque[tuple[T, int, _Order]] = deque()
        self._lanes = 0

    def fits(self, size: int) -> bool:
        return size + _ITEM_OVERHEAD <= self._limit

    async def submit(self, items: Iterable[tuple[T, int]]) -> None:
        """Wait until each (item, size) is dealt with. Raises the first error of any."""
        items = list(items)
        if not items:
            return
        order = _Order(len(items))
        self._waiting.extend((item, size + _ITEM_OVERHEAD, order) for item, size in items)
        while self._lanes < _LANES:
            self._lanes += 1
            self._nursery.start_soon(self._lane)
        await order.done.wait()
        if order.error:
            raise order.error

    async def _lane(self) -> None:
        while self._waiting:
            batch = [self._waiting.popleft()]
            room = self._limit - batch[0][1]
            while self._waiting and self._waiting[0][1] <= room:
                batch.append(self._waiting.popleft())
                room -= batch[-1][1]
            try:
                errors = await self._send([item for item, _, _ in batch])
            except Exception as error:  # raised again in each caller
                errors = [error] * len(batch)
            for (_, _, order), outcome in zip(batch, errors, strict=True):
                order.error = order.error or outcome
                order.outstanding -= 1
                if not order.outstanding:
                    order.done.set()
        self._lanes -= 1
