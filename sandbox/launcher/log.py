"""A run's captured output."""

import threading
from collections.abc import Callable


class Log:
    """Of more than `limit` bytes, it keeps the start and the end."""

    def __init__(self, limit: int) -> None:
        self._half = limit // 2
        self._head, self._tail = bytearray(), bytearray()
        self._total = 0
        self._follower: Callable[[bytes], None] | None = None
        self._lock = threading.Lock()

    def add(self, chunk: bytes) -> None:
        with self._lock:
            self._total += len(chunk)
            room = self._half - len(self._head)
            self._head += chunk[:room]
            self._tail += chunk[room:]
            del self._tail[: -self._half]
            if self._follower:
                self._follower(chunk)

    def follow(self, follower: Callable[[bytes], None]) -> None:
        """Give it the output so far, and then each new chunk."""
        with self._lock:
            self._follower = follower
            if self._total:
                follower(self.text())

    def text(self) -> bytes:
        cut = self._total - len(self._head) - len(self._tail)
        notice = f"\n[hermetic: {cut:,} bytes of output cut here]\n".encode() if cut else b""
        return bytes(self._head + notice + self._tail)
