"""A client as the server sees it, and how the server takes on its context for one command."""

import io
import os
import shlex
import socket
import struct
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

from hermetic.report import printable
from hermetic.server import address

_NAMESPACES = ("mnt", "net", "user", "pid", "ipc", "uts")
_CONFINING = ("Uid", "Gid", "Groups", "CapEff", "NoNewPrivs", "Seccomp", "Cpus_allowed")


@dataclass(eq=False)
class Caller:
    connection: socket.socket
    pid: int
    descriptors: list[int]  # its standard streams, and its folder
    program: str
    arguments: list[str]
    environment: dict[bytes, bytes]
    umask: int
    encodings: tuple[str, str]
    may_start: bool  # it would start another server if we left

    def __str__(self) -> str:
        return printable(f"`{shlex.join([self.program, *self.arguments[1:]])}` (process {self.pid})")

    def send(self, *message: object) -> None:
        address.send(self.connection, *message)

    def finish(self, *answer: object) -> None:
        """Its streams are closed first, so that whoever reads them sees their end when the client exits."""
        while self.descriptors:
            os.close(self.descriptors.pop())
        self.send(*answer)

    @contextmanager
    def context(self) -> Iterator[None]:
        ours = sys.stdout, sys.stderr
        try:
            for number, descriptor in enumerate(self.descriptors[:3]):
                os.dup2(descriptor, number)
            sys.stdout, sys.stderr = (_stream(number, self.encodings[number - 1]) for number in (1, 2))
            os.fchdir(self.descriptors[3])
            os.umask(self.umask)
            sys.argv = self.arguments
            _set_environment(self.environment)
            yield
        finally:
            for stream in {sys.stdout, sys.stderr}.difference(ours):
                with suppress(OSError):
                    stream.close()
            sys.stdout, sys.stderr = ours
            let_go()


def _stream(number: int, encoding: str) -> io.TextIOWrapper:
    by_line = 1 if number == 2 or os.isatty(number) else -1
    return open(number, "w", by_line, encoding, "backslashreplace", closefd=False)


def _set_environment(environment: dict[bytes, bytes]) -> None:
    for name in os.environb.keys() - environment.keys():
        del os.environb[name]
    os.environb.update({name: value for name, value in environment.items() if name})
    tempfile.tempdir = None  # these two are read from the environment once
    time.tzset()


def let_go() -> None:
    """Hold no stream and no folder of any caller."""
    nothing = os.open(os.devnull, os.O_RDWR)
    for number in range(3):
        os.dup2(nothing, number)
    os.close(nothing)
    os.chdir("/")


def peer_of(connection: socket.socket) -> tuple[int, int]:
    """The process and the user at the other end."""
    pid, uid, _ = struct.unpack("iII", connection.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))
    return pid, uid


def _status(pid: int) -> dict[str, str]:
    with open(f"/proc/{pid}/status", errors="replace") as lines:
        return {name: value for name, _, value in (line.partition(":") for line in lines)}


def confinement(pid: int) -> object:
    """What a process hands down to its children, and the server cannot take on. None if it is unknown."""
    try:
        status = _status(pid)
        with open(f"/proc/{pid}/limits") as limits:
            return (
                [status.get(name) for name in _CONFINING],
                [os.readlink(f"/proc/{pid}/ns/{name}") for name in _NAMESPACES],
                os.readlink(f"/proc/{pid}/root"),
                os.getpriority(os.PRIO_PROCESS, pid),
                limits.read(),
            )
    except OSError:
        return None


def descends_from_us(pid: int) -> bool:
    with suppress(OSError):
        while pid > 1 and pid != os.getpid():
            pid = int(_status(pid)["PPid"])
    return pid == os.getpid()
