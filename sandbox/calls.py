"""The server's end of a protocol call; client.sh is the other."""

import os
from collections.abc import Awaitable, Callable

from sandbox.job import Answer

Ask = Callable[[list[str]], Awaitable[Answer]]


class Call:
    def __init__(self, ask: Ask, limit: int) -> None:
        self._ask = ask
        self._limit = limit
        self._request = bytearray()
        self._reply: memoryview | None = None

    def write(self, data: bytes) -> None:
        if len(self._request) <= self._limit:
            self._request += data

    async def read(self, size: int) -> bytes:
        if self._reply is None:
            answer = await self._answer()
            self._reply = memoryview(b"%d\n" % answer.status + answer.text)
        part, self._reply = self._reply[:size], self._reply[size:]
        return bytes(part)

    async def _answer(self) -> Answer:
        if len(self._request) > self._limit:
            problem = f"the request is over the limit of {self._limit:,} bytes; split it into several calls"
            return Answer(2, f"hermetic: {problem}\n".encode())
        count, *words = os.fsdecode(bytes(self._request)).split("\0")
        if count != str(len(words) - 1):
            return Answer(2, b"hermetic: the request was cut short\n")
        return await self._ask(words[:-1])
