"""Takes a run's locks on the real files, so that they also hold against processes outside the sandbox."""

import errno
import fcntl
import os
from struct import Struct

from sandbox.observed import protocol

_FLOCK = Struct("hhqqi4x")  # type, whence, start, length, process
_OPERATIONS = {fcntl.F_RDLCK: fcntl.LOCK_SH, fcntl.F_WRLCK: fcntl.LOCK_EX, fcntl.F_UNLCK: fcntl.LOCK_UN}


class Locks:
    """We are one process, so each owner of record locks gets a description of the file, and locks that."""

    def __init__(self) -> None:
        self._descriptions: dict[tuple[int, int], int] = {}  # by node and owner
        self._taken_through: dict[int, set[tuple[int, int]]] = {}  # by handle

    def take(self, node: int, request: bytes) -> None:
        """Raises BlockingIOError if someone else holds it."""
        handle, owner, first, last, kind, _, flags = protocol.LOCK.unpack_from(request)
        if flags & protocol.IS_FLOCK:
            fcntl.flock(handle, _OPERATIONS[kind] | fcntl.LOCK_NB)
        else:
            fcntl.fcntl(self._description(node, handle, owner), fcntl.F_OFD_SETLK, _range(kind, first, last))

    def test(self, node: int, request: bytes) -> bytes:
        handle, owner, first, last, kind, _, _ = protocol.LOCK.unpack_from(request)
        found = fcntl.fcntl(
            self._description(node, handle, owner), fcntl.F_OFD_GETLK, _range(kind, first, last)
        )
        kind, _, first, length, holder = _FLOCK.unpack(found)
        return protocol.LOCK_REPLY.pack(
            first, first + length - 1 if length else protocol.LAST_BYTE, kind, max(holder, 0)
        )

    def release(self, handle: int) -> None:
        for key in self._taken_through.pop(handle, ()):
            if key in self._descriptions:
                os.close(self._descriptions.pop(key))

    def _description(self, node: int, handle: int, owner: int) -> int:
        if (node, owner) not in self._descriptions:
            try:
                opened = os.open(f"/proc/self/fd/{handle}", os.O_RDWR)
            except OSError as error:
                if error.errno not in (errno.EACCES, errno.EROFS, errno.ETXTBSY):
                    raise
                opened = os.dup(handle)
            self._descriptions[node, owner] = opened
        self._taken_through.setdefault(handle, set()).add((node, owner))
        return self._descriptions[node, owner]


def _range(kind: int, first: int, last: int) -> bytes:
    return _FLOCK.pack(kind, os.SEEK_SET, first, 0 if last == protocol.LAST_BYTE else last - first + 1, 0)
