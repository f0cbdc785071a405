"""One FUSE mount: reads its requests, and sends each to the method of a file system that has its name."""

import errno
import os
import resource
from _thread import start_new_thread
from collections.abc import Callable

from sandbox import linux
from sandbox.observed import protocol
from sandbox.observed.filesystem import FileSystem
from sandbox.observed.journal import FAULT
from sandbox.observed.nodes import Node

_Handler = Callable[[Node, bytes, int], bytes | None]

_QUEUE = 1024  # requests that no process waits for, such as closes
_OUR_FAULTS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EIO)


class Connection:
    def __init__(self, device: int, files: FileSystem, subtree: Callable[[str, int], bytes]) -> None:
        """Its root holds a subtree for each run. `subtree` answers a thread's lookup of a name there."""
        os.set_blocking(device, False)
        self.device = device
        self.waiting: dict[int, tuple[Node, bytes]] = {}  # the requests for locks that others hold
        self._files, self._nodes, self._subtree = files, files.nodes, subtree
        self._handlers: dict[int, _Handler] = {
            number: getattr(self, f"_on_{name}", None) or getattr(files, name)
            for number, name in protocol.OPERATIONS.items()
            if name not in files.LEFT_TO_KERNEL
        }
        self._root = Node(protocol.ROOT, files.runs.nobody, "", ())
        self._buffer = memoryview(bytearray(protocol.MOST_BYTES + 8192))
        self._request = 0  # the id of the one in hand
        self._own_ids = os.geteuid(), os.getegid()

    def answer(self) -> bool:
        """False if no request was waiting."""
        buffer = self._buffer
        try:
            length = os.readv(self.device, [buffer])
        except OSError:  # its process was killed, and has taken it back
            return False
        _, operation, self._request, number, uid, gid, thread = protocol.REQUEST.unpack_from(buffer)
        body = buffer[protocol.REQUEST.size : length].tobytes()
        handler = self._handlers.get(operation)
        node = self._nodes.by_id.get(number, self._root)
        if node is self._root and operation == protocol.LOOKUP:
            handler = self._enter
        if handler is None:
            self._send(-errno.ENOSYS, self._request, b"")
        elif thread and (uid, gid) != self._own_ids:  # root's step has become another user
            linux.act_as(uid, gid)
            self._reply(handler, node, body, thread)
            linux.act_as(*self._own_ids)
        else:
            self._reply(handler, node, body, thread)
        return True

    def drain(self) -> None:
        for _ in range(_QUEUE):
            if not self.answer():
                break

    def retry_locks(self) -> None:
        for request in list(self.waiting):
            self._request, (node, body) = request, self.waiting.pop(request)
            self._reply(self._on_setlkw, node, body, 0)

    def drop_subtree(self, name: str) -> None:
        body = protocol.LONG_WORD.pack(protocol.ROOT, len(name)) + name.encode() + b"\0"
        # The kernel takes a lock for this, whose holder may be waiting for us.
        start_new_thread(self._send, (protocol.INVALIDATE_ENTRY, 0, body))

    def _reply(self, handler: _Handler, node: Node, body: bytes, thread: int) -> None:
        request = self._request
        try:
            reply = handler(node, body, thread)
        except OSError as error:
            if error.errno in _OUR_FAULTS:  # the step may ignore the error, so its result must not be kept
                self._files.runs.of(thread).journal.troubles.setdefault(FAULT, node.path)
            return self._send(-(error.errno or errno.EIO), request, b"")
        if reply is not None:
            self._send(0, request, reply)

    def _send(self, status: int, request: int, body: bytes) -> None:
        try:  # noqa: SIM105, since this is the hottest path
            os.writev(self.device, (protocol.REPLY.pack(16 + len(body), status, request), body))
        except OSError:  # nobody waits for it any more
            pass

    def _on_init(self, node: Node, body: bytes, thread: int) -> bytes:
        _, _, read_ahead, offered = protocol.INIT.unpack_from(body)
        head = protocol.MAJOR, protocol.MINOR, read_ahead, offered & self._files.FEATURES
        pages = protocol.MOST_BYTES // resource.getpagesize()
        return protocol.INIT_REPLY.pack(*head, _QUEUE, _QUEUE, protocol.MOST_BYTES, 1, pages)

    def _enter(self, node: Node, body: bytes, thread: int) -> bytes:
        return self._subtree(body[:-1].decode(), thread)

    def _on_forget(self, node: Node, body: bytes, thread: int) -> None:
        self._nodes.forget(node.id, *protocol.LONG.unpack_from(body))

    def _on_batch_forget(self, node: Node, body: bytes, thread: int) -> None:
        for number, lookups in protocol.LONGS2.iter_unpack(body[8:]):
            self._nodes.forget(number, lookups)

    def _on_getlk(self, node: Node, body: bytes, thread: int) -> bytes:
        return self._files.locks.test(node.id, body)

    def _on_setlk(self, node: Node, body: bytes, thread: int) -> bytes:
        self._files.locks.take(node.id, body)
        # Whoever held the lock may have written the file.
        self._send(protocol.INVALIDATE_INODE, 0, protocol.INODE_NOTICE.pack(node.id, -1, 0))
        return b""

    def _on_setlkw(self, node: Node, body: bytes, thread: int) -> bytes | None:
        try:
            return self._on_setlk(node, body, thread)
        except BlockingIOError:
            self.waiting[self._request] = node, body
            return None

    def _on_interrupt(self, node: Node, body: bytes, thread: int) -> None:
        request = protocol.LONG.unpack_from(body)[0]
        if self.waiting.pop(request, None):
            self._send(-errno.EINTR, request, b"")
