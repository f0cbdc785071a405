"""The caller's side of the observed view. Any thread may use it."""

import itertools
import os
import socket
import sys
import threading

from sandbox.channel import Channel
from sandbox.errors import SandboxError, UnavailableError
from sandbox.observed.journal import Journal, Settings

# The caller's import path, not the current folder's: that is the user's project.
_START = """\
import gc, os, sys; os.setsid(); gc.disable(); sys.path[:] = sys.argv[2:]
import sandbox.observed.server as server; server.main(); os._exit(0)"""
_INHERITED = ("LD_LIBRARY_PATH",)  # the interpreter may need it
_SOCKET = 3


class Observer:
    """Starts its file server when the first run begins."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._server: Channel | None = None
        self._pid = 0
        self._problem = ""
        self._numbers = itertools.count()
        self._common: dict[str, Journal] = {}  # as last sent
        self.doors: list[int] = []  # the descriptors by which a command enters the view

    def begin(self, leader: int, settings: Settings) -> str:
        """The name of a new run, all of whose processes descend from `leader`."""
        name = f"run{next(self._numbers)}"
        with self._lock:
            server = self._server or self._start()
            try:
                server.send("begin", name, settings, leader)
            except OSError:
                raise SandboxError("the sandbox's file server died") from None
        return name

    def end(self, name: str, has_survivors: bool) -> Journal:
        assert self._server
        with self._lock:
            try:
                self._server.send("end", name, has_survivors)
                journal: Journal = self._server.next()[0]
            except (EOFError, OSError):
                raise SandboxError("the sandbox's file server died") from None
            self._common |= {name: part for name, part in journal.common.items() if part}
            journal.common = {name: self._common[name] for name in journal.common}
        return journal

    def close(self) -> None:
        """The server ends by itself, once no process is left in the view."""
        for door in self.doors:
            os.close(door)
        self.doors = []
        if self._server:
            self._server.socket.close()
            threading.Thread(target=os.waitpid, args=(self._pid, 0), daemon=True).start()

    def _start(self) -> Channel:
        if self._problem:
            raise UnavailableError(self._problem)
        ours, theirs = socket.socketpair()
        python = [sys.executable, "-I", "-S", "-X", "utf8", "-c", _START]
        # It must hold nothing that the caller was given, such as a pipe whose end someone waits for.
        given = (number for number in map(int, os.listdir("/proc/self/fd")) if number > _SOCKET)
        with theirs:
            self._pid = os.posix_spawn(
                sys.executable,
                [*python, str(_SOCKET), *sys.path[1:], __file__.rsplit("/", 3)[0]],
                {name: os.environ[name] for name in _INHERITED if name in os.environ},
                file_actions=[
                    (os.POSIX_SPAWN_DUP2, theirs.fileno(), _SOCKET),
                    *((os.POSIX_SPAWN_OPEN, number, os.devnull, os.O_RDWR, 0) for number in range(_SOCKET)),
                    *((os.POSIX_SPAWN_CLOSE, number) for number in given),
                ],
            )
        answer, self.doors, _, _ = socket.recv_fds(ours, 1, 3)
        for door in self.doors:
            os.set_inheritable(door, False)
        if answer != b"!":
            from sandbox.client.doctor import explain

            error = Channel(ours).next()[0] if answer else SandboxError("the file server did not start")
            self._problem = explain(error, "/")
            raise UnavailableError(self._problem)
        self._server = Channel(ours)
        return self._server
