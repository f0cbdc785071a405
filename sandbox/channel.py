"""Messages between our own processes: pickles over a socket pair."""

import pickle
import socket
from typing import Any

Message = tuple[Any, ...]


def pack(*message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(8, "little") + body


class Channel:
    """Reading raises EOFError if the peer is gone."""

    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self._received = bytearray()

    def send(self, *message: object) -> None:
        self.socket.sendall(pack(*message))

    def receive(self) -> list[Message]:
        """Read once, and return the messages that are now whole."""
        self._read()
        return self.pending()

    def pending(self) -> list[Message]:
        """The messages that have been read already, for which the socket will not be readable again."""
        messages = []
        while len(self._received) >= self._end():
            messages.append(self.next())
        return messages

    def next(self) -> Message:
        """Wait for one message."""
        while len(self._received) < (end := self._end()):
            self._read()
        message: Message = pickle.loads(self._received[8:end])
        del self._received[:end]
        return message

    def _end(self) -> int:
        return 8 + int.from_bytes(self._received[:8], "little")

    def _read(self) -> None:
        try:
            data = self.socket.recv(1 << 16)
        except ConnectionError:
            data = b""
        if not data:
            raise EOFError
        self._received += data
