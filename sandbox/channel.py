"""Messages between our own processes: pickles over a socket pair."""

import pickle
import socket
import threading
from typing import Any


def pack(*message: object) -> bytes:
    body = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    return len(body).to_bytes(8, "little") + body


class Channel:
    def __init__(self, connection: socket.socket) -> None:
        self.socket = connection
        self._received = bytearray()
        self._sending = threading.Lock()

    def send(self, *message: object) -> None:
        with self._sending:
            self.socket.sendall(pack(*message))

    def receive(self) -> list[tuple[Any, ...]]:
        """Read once, and return the messages that are now whole. Raises EOFError if the peer is gone."""
        try:
            data = self.socket.recv(1 << 16)
        except ConnectionError:
            data = b""
        if not data:
            raise EOFError
        self._received += data
        messages = []
        while len(self._received) >= (end := 8 + int.from_bytes(self._received[:8], "little")):
            messages.append(pickle.loads(self._received[8:end]))
            del self._received[:end]
        return messages
