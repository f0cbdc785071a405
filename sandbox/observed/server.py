"""The file server's process: it reads FUSE requests and its client's messages, and answers each in turn."""

import errno
import gc
import os
import resource
import select
import socket
import sys
from _thread import start_new_thread
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from sandbox import linux
from sandbox.channel import Channel
from sandbox.observed import mounting, protocol
from sandbox.observed.filesystem import FileSystem
from sandbox.observed.journal import FAULT
from sandbox.observed.locks import Locks
from sandbox.observed.nodes import Node, Nodes
from sandbox.observed.run import Run
from sandbox.observed.runs import Runs

_Handler = Callable[[Node, bytes, int], bytes | None]

_KEPT_RUNS = 24  # their subtrees hold the toolchain's pages in the kernel's cache
_LOCK_RETRY_MS = 5
_QUEUE = 1024  # requests that no process waits for, such as closes
_OUR_FAULTS = (errno.EMFILE, errno.ENFILE, errno.ENOMEM, errno.EIO)


def main() -> None:
    client = Channel(socket.socket(fileno=int(sys.argv[1])))
    try:
        mounted = mounting.mount()
    except OSError as error:
        client.socket.send(b"?")
        return client.send(error)
    socket.send_fds(client.socket, [b"!"], mounted.doors)
    for door in mounted.doors:
        os.close(door)
    most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    linux.wake_promptly()
    server = Server(mounted, client)
    os.chdir("/")  # we may outlive the build
    gc.freeze()
    gc.set_threshold(100_000)
    gc.enable()
    server.serve()


class _ProcessorWatch:
    """/proc is the real one, so we learn only that someone has read the processor's features, not who."""

    def __init__(self) -> None:
        try:
            os.open("/proc/cpuinfo", os.O_RDONLY)  # a file of /proc keeps its inode only while it is open
            self._events: int | None = linux.watch_reads(None, "/proc/cpuinfo")
        except OSError:
            self._events = None

    def was_read(self) -> bool:
        """Since the last call."""
        try:
            return self._events is None or bool(os.read(self._events, 1 << 16))
        except BlockingIOError:
            return False


class Server:
    def __init__(self, mounted: mounting.Mounted, client: Channel) -> None:
        self._device = mounted.device
        self._client = client
        self._nodes, self._runs, self._locks = Nodes(mounted.ids), Runs(), Locks()
        files = FileSystem(self._nodes, self._runs, self._locks)
        self._handlers: dict[int, _Handler] = {
            number: getattr(self, f"_on_{name}", None) or getattr(files, name)
            for number, name in protocol.OPERATIONS.items()
        }
        self._root = Node(protocol.ROOT, self._runs.nobody, "", ())  # it holds a subtree for each run
        self._buffer = memoryview(bytearray(protocol.MOST_BYTES + 8192))
        self._request = 0  # the id of the one in hand
        self._waiting: dict[int, tuple[Node, bytes]] = {}  # the requests for locks that others hold
        self._ended: deque[str] = deque()
        self._own_ids = os.geteuid(), os.getegid()
        self._processor = _ProcessorWatch()

    def serve(self) -> None:
        """Returns when nothing uses the mount any more."""
        os.set_blocking(self._device, False)
        ready = select.poll()
        for descriptor in (self._device, self._client.socket):
            ready.register(descriptor, select.POLLIN)
        while True:
            for descriptor, event in ready.poll(_LOCK_RETRY_MS if self._waiting else None):
                if descriptor != self._device:
                    try:
                        self._hear()
                    except (EOFError, OSError):
                        ready.unregister(descriptor)
                elif event & select.POLLERR:
                    return
                else:
                    self._answer()
            for request in list(self._waiting):
                self._request, (node, body) = request, self._waiting.pop(request)
                self._reply(self._on_setlkw, node, body, 0)

    def _hear(self) -> None:
        """Obey the client's messages, if there are any."""
        if not select.select([self._client.socket], [], [], 0)[0]:
            return
        for what, name, *arguments in self._client.receive():
            if self._processor.was_read():
                for run in self._runs.active.values():
                    run.journal.may_know_processor |= not run.settings.on_the_side
            if what == "begin":
                self._runs.active[name] = Run(*arguments)
            else:
                self._end(name, *arguments)

    def _end(self, name: str, has_survivors: bool) -> None:
        # The kernel does not wait for a close. Until we have done it, the new program could not be started.
        for _ in range(_QUEUE):
            if not self._answer():
                break
        self._client.send(self._runs.end(name).finish())
        if not has_survivors:
            self._ended.append(name)
        if len(self._ended) > _KEPT_RUNS:
            text = self._ended.popleft().encode()
            # The kernel takes a lock for this, whose holder may be waiting for us.
            body = protocol.LONG_WORD.pack(protocol.ROOT, len(text)) + text + b"\0"
            start_new_thread(self._send, (protocol.INVALIDATE_ENTRY, 0, body))

    def _answer(self) -> bool:
        """False if no request was waiting."""
        try:
            length = os.readv(self._device, [self._buffer])
        except OSError:  # its process was killed, and has taken it back
            return False
        _, operation, self._request, number, uid, gid, thread = protocol.REQUEST.unpack_from(self._buffer)
        body = bytes(self._buffer[protocol.REQUEST.size : length])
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

    def _reply(self, handler: _Handler, node: Node, body: bytes, thread: int) -> None:
        request = self._request
        try:
            reply = handler(node, body, thread)
        except OSError as error:
            if error.errno in _OUR_FAULTS:  # the step may ignore the error, so its result must not be kept
                (node.run or self._runs.of(thread)).journal.troubles.setdefault(FAULT, node.path)
            return self._send(-(error.errno or errno.EIO), request, b"")
        if reply is not None:
            self._send(0, request, reply)

    def _send(self, status: int, request: int, body: bytes) -> None:
        try:  # noqa: SIM105, since this is the hottest path
            os.writev(self._device, (protocol.REPLY.pack(16 + len(body), status, request), body))
        except OSError:  # nobody waits for it any more
            pass

    def _on_init(self, node: Node, body: bytes, thread: int) -> bytes:
        _, _, read_ahead, offered = protocol.INIT.unpack_from(body)
        head = protocol.MAJOR, protocol.MINOR, read_ahead, offered & protocol.FEATURES
        pages = protocol.MOST_BYTES // resource.getpagesize()
        return protocol.INIT_REPLY.pack(*head, _QUEUE, _QUEUE, protocol.MOST_BYTES, 1, pages)

    def _enter(self, node: Node, body: bytes, thread: int) -> bytes:
        name = body[:-1].decode()
        if name not in self._runs.active:
            with suppress(EOFError):
                self._hear()
        if (run := self._runs.active.get(name)) is None:
            raise OSError(errno.ENOENT, name)
        self._runs.enters(run, thread)
        return self._nodes.entry(run, "", os.stat("/"))

    def _on_forget(self, node: Node, body: bytes, thread: int) -> None:
        self._nodes.forget(node.id, *protocol.LONG.unpack_from(body))

    def _on_batch_forget(self, node: Node, body: bytes, thread: int) -> None:
        for number, lookups in protocol.LONGS2.iter_unpack(body[8:]):
            self._nodes.forget(number, lookups)

    def _on_getlk(self, node: Node, body: bytes, thread: int) -> bytes:
        return self._locks.test(node.id, body)

    def _on_setlk(self, node: Node, body: bytes, thread: int) -> bytes:
        self._locks.take(node.id, body)
        # Whoever held the lock may have written the file.
        self._send(protocol.INVALIDATE_INODE, 0, protocol.INODE_NOTICE.pack(node.id, -1, 0))
        return b""

    def _on_setlkw(self, node: Node, body: bytes, thread: int) -> bytes | None:
        try:
            return self._on_setlk(node, body, thread)
        except BlockingIOError:
            self._waiting[self._request] = node, body
            return None

    def _on_interrupt(self, node: Node, body: bytes, thread: int) -> None:
        request = protocol.LONG.unpack_from(body)[0]
        if self._waiting.pop(request, None):
            self._send(-errno.EINTR, request, b"")
