"""Shows a run's output as it comes, once it has been the only run for a while."""

import os
from collections.abc import Callable

import trio

from hermetic import limits
from sandbox import Controls

_PATIENCE = 1.0  # seconds


class Follower:
    def __init__(self, show: Callable[[str], None], is_alone: Callable[[], bool]) -> None:
        self.shown = 0  # bytes of the output
        self._show = show
        self._is_alone = is_alone
        self._rest = b""

    async def follow(self, controls: Controls) -> None:
        await trio.sleep(_PATIENCE)
        while not self._is_alone():
            await trio.sleep(_PATIENCE)
        controls.follow(self._receive)

    def _receive(self, chunk: bytes) -> None:
        """Whole lines only, and none past the place where a long log is cut."""
        if self.shown + len(self._rest) > limits.LOG_BYTES // 2:
            return
        self._rest += chunk
        if end := self._rest.rfind(b"\n", 0, limits.LOG_BYTES // 2 - self.shown) + 1:
            self._show(os.fsdecode(self._rest[:end]))
            self.shown, self._rest = self.shown + end, self._rest[end:]
