"""A run's captured output."""

from collections.abc import Callable


class Log:
    """Of more than `limit` bytes, it keeps the start and the end."""

    def __init__(self, limit: int, send: Callable[[bytes], None]) -> None:
        self._half = limit // 2
        self._head, self._tail = bytearray(), bytearray()
        self._total = 0
        self._send = send
        self._followed = False

    def add(self, chunk: bytes) -> None:
        self._total += len(chunk)
        room = self._half - len(self._head)
        self._head += chunk[:room]
        self._tail += chunk[room:]
        del self._tail[: -self._half]
        if self._followed:
            self._send(chunk)

    def follow(self) -> None:
        """Send the output so far, and from now on each new chunk."""
        self._followed = True
        if self._total:
            self._send(self.text())

    def text(self) -> bytes:
        cut = self._total - len(self._head) - len(self._tail)
        notice = f"\n[hermetic: {cut:,} bytes of output cut here]\n".encode() if cut else b""
        return bytes(self._head + notice + self._tail)
