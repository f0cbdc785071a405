"""The server's second thread. It answers the socket while the first one builds."""

import fcntl
import marshal
import os
import selectors
import signal
import socket
import threading
import time
from collections import deque
from contextlib import suppress
from functools import partial

from hermetic.server import address, caller
from hermetic.server.caller import Caller


class Reception:
    def __init__(self, listener: socket.socket, workspace: str) -> None:
        self._listener = listener
        self._path: str = listener.getsockname()
        self._inode = os.lstat(self._path).st_ino
        self._workspace = workspace
        self._installation = address.installation()
        self._confinement = caller.confinement(os.getpid())
        self._began = time.monotonic()
        self._served = 0
        self._selector = selectors.DefaultSelector()
        self._selector.register(listener, selectors.EVENT_READ, self._accept)
        self._changed = threading.Condition()  # guards the fields below
        self._waiting: deque[Caller] = deque()
        self._current: Caller | None = None
        self._interrupted = False
        self.closed = False
        threading.Thread(target=self._listen, name="reception", daemon=True).start()

    def wait(self, timeout: float) -> bool:
        """True if a caller is waiting."""
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self.closed, timeout)
            return bool(self._waiting)

    def admit(self) -> Caller | None:
        """The next caller. Until `dismiss`, the main thread gets SIGINT if that caller hangs up."""
        with self._changed:
            self._current, self._interrupted = self._waiting.popleft() if self._waiting else None, False
            self._served += bool(self._current)
            return self._current

    def dismiss(self, *answer: object) -> None:
        with self._changed:
            if self._current:
                self._current.finish(*answer)
            self._current = None

    def has_socket(self) -> bool:
        try:
            return os.lstat(self._path).st_ino == self._inode
        except OSError:
            return False

    def close(self) -> None:
        """Give up the socket, and send those who wait to the next server."""
        with self._changed:
            if not self.closed:
                with suppress(OSError):
                    lock = os.open(os.path.dirname(self._path), os.O_RDONLY)
                    try:
                        fcntl.flock(lock, fcntl.LOCK_EX)
                        if self.has_socket():
                            os.unlink(self._path)
                    finally:
                        os.close(lock)
            self.closed = True
            while self._waiting:
                self._waiting.pop().finish(address.LEAVING)
            self._changed.notify()

    def _listen(self) -> None:
        try:
            while True:
                for key, _ in self._selector.select():
                    with self._changed:
                        key.data()
        finally:
            os._exit(1)  # no client must wait for a server that cannot hear it

    def _accept(self) -> None:
        connection, _ = self._listener.accept()
        if caller.peer_of(connection)[1] == os.geteuid():
            self._selector.register(connection, selectors.EVENT_READ, partial(self._greet, connection))
        else:
            connection.close()

    def _greet(self, connection: socket.socket) -> None:
        descriptors: list[int] = []
        try:
            data, descriptors, _, _ = socket.recv_fds(connection, address.MESSAGE_BYTES, 4)
            for descriptor in descriptors:
                os.set_inheritable(descriptor, False)
            kind, *rest = marshal.loads(data)
        except (OSError, EOFError, ValueError, TypeError):
            kind, rest = None, []
        if kind == address.RUN and rest[:1] == [self._installation] and len(descriptors) == 4:
            new = Caller(connection, caller.peer_of(connection)[0], descriptors, *rest[1:])
            self._selector.modify(connection, selectors.EVENT_READ, partial(self._hang_up, new))
            return self._enqueue(new)
        for descriptor in descriptors:
            os.close(descriptor)
        if kind == address.RUN:  # from another hermetic; the last of its fields is `may_start`
            address.send(connection, self._turn_away(bool(rest and rest[-1])))
        elif kind in (address.STATUS, address.STOP):
            address.send(connection, self._status())
        if kind == address.STOP:
            self.close()
            self._interrupt()
        self._selector.unregister(connection)
        connection.close()

    def _turn_away(self, may_start: bool) -> str:
        """An idle server makes way for a caller that it cannot serve, if that one would replace it."""
        if not may_start or self._current or self._waiting:
            return address.DECLINED
        self.close()
        return address.LEAVING

    def _enqueue(self, new: Caller) -> None:
        if self.closed:
            new.finish(address.LEAVING)
        elif self._current and caller.descends_from_us(new.pid):  # the current command is waiting for it
            new.finish(address.DECLINED)
        elif caller.confinement(new.pid) != self._confinement:
            new.finish(self._turn_away(new.may_start))
        else:
            if ahead := self._current or next(iter(self._waiting), None):
                new.send(address.WAITING, f"waiting for {ahead} to finish")
            self._waiting.append(new)
            self._changed.notify()

    def _hang_up(self, gone: Caller) -> None:
        """A client has nothing more to say after its request, so it was interrupted, killed, or is done."""
        self._selector.unregister(gone.connection)
        if gone is self._current:
            return self._interrupt()  # it still gets its answer; the socket closes with the last reference
        if gone in self._waiting:
            self._waiting.remove(gone)
            gone.finish(address.DECLINED)
        gone.connection.close()

    def _interrupt(self) -> None:
        if self._current and not self._interrupted:
            self._interrupted = True
            signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGINT)

    def _status(self) -> dict[str, object]:
        return {
            "pid": os.getpid(),
            "workspace": self._workspace,
            "socket": self._path,
            "seconds": round(time.monotonic() - self._began),
            "commands": self._served,
            "running": self._current and str(self._current),
            "waiting": len(self._waiting),
        }
