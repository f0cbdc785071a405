"""Our end of the messages in native/wire.h."""

import socket
from collections.abc import Iterator, Sequence
from os import fsdecode, fsencode


def fields_of(data: bytes) -> list[bytes]:
    fields, at = [], 0
    while at < len(data):
        end = at + 4 + int.from_bytes(data[at : at + 4], "little")
        fields.append(data[at + 4 : end])
        at = end
    return fields


def messages_in(data: bytes) -> Iterator[list[bytes]]:
    return map(fields_of, fields_of(data))


def words_of(field: bytes) -> tuple[str, ...]:
    return tuple(fsdecode(field).split("\0")[:-1])


def _framed(data: bytes) -> bytes:
    return len(data).to_bytes(4, "little") + data


class Peer:
    """A shim, or a tool with preload.c in it."""

    def __init__(self, connection: socket.socket, pid: int) -> None:
        self.socket = connection
        self.pid = pid
        self.descriptors: list[int] = []  # that it has sent
        self._received = bytearray()

    def receive(self) -> list[bytes]:
        """Raises EOFError if it has gone."""
        while len(self._received) < (end := 4 + int.from_bytes(self._received[:4], "little")):
            try:
                data, descriptors, _, _ = socket.recv_fds(self.socket, 1 << 16, 1)
            except OSError:
                raise EOFError from None
            if not data:
                raise EOFError
            self._received += data
            self.descriptors += descriptors
        message = bytes(self._received[4:end])
        del self._received[:end]
        return fields_of(message)

    def send(self, *fields: str | bytes, descriptors: Sequence[int] = ()) -> None:
        data = _framed(b"".join(_framed(fsencode(field)) for field in fields))
        try:
            sent = socket.send_fds(self.socket, [data], descriptors) if descriptors else 0
            self.socket.sendall(data[sent:]) if sent < len(data) else None
        except OSError:  # it has been killed, which the next `receive` will show
            pass
