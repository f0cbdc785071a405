"""The server's end of a protocol call; client.sh is the other."""

import os
import shlex
from collections.abc import Awaitable, Callable

from sandbox.fuse import process
from sandbox.job import Answer

Ask = Callable[[list[str]], Awaitable[Answer]]


class ProtocolCall:
    def __init__(self, ask: Ask, limit: int, pid: int) -> None:
        self._ask = ask
        self._limit = limit
        self._pid = pid
        self._script: bytes | None = None

    async def read(self, offset: int, size: int) -> bytes:
        if self._script is None:
            self._script = _script(await self._answer())
        return self._script[offset : offset + size]

    async def _answer(self) -> Answer:
        words = process.arguments(self._pid)[2:]  # after the shell and the script
        if sum(len(os.fsencode(word)) + 1 for word in words) > self._limit:
            problem = f"the request is over the limit of {self._limit:,} bytes; split it into several calls"
            return Answer(2, f"hermetic: {problem}\n".encode())
        return await self._ask(words)


def _script(answer: Answer) -> bytes:
    """Every word is quoted, so the text stays text. A shell word cannot hold a NUL, so printf adds those."""
    *ended, rest = map(shlex.quote, os.fsdecode(answer.text).split("\0"))
    printing = f"printf '%s\\0' {' '.join(ended)} && " * bool(ended) + f"printf %s {rest}"
    return os.fsencode(f"{printing} >&2; exit {answer.status}\n" if answer.status else f"{printing}; exit\n")
