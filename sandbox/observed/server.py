"""The file server's process: it reads FUSE requests and its client's messages, and answers each in turn."""

import errno
import gc
import os
import resource
import select
import socket
import sys
from collections import deque
from contextlib import suppress

from sandbox import linux
from sandbox.channel import Channel
from sandbox.observed import mounting
from sandbox.observed.common import Common, CommonFiles
from sandbox.observed.connection import Connection
from sandbox.observed.filesystem import FileSystem
from sandbox.observed.locks import Locks
from sandbox.observed.nodes import Nodes
from sandbox.observed.run import Run
from sandbox.observed.runs import Runs
from sandbox.processor import CPUINFO

_KEPT_RUNS = 24  # their subtrees hold the toolchain's pages in the kernel's cache
_LOCK_RETRY_MS = 5
_LINGERING = 3000  # looks for a request: a few milliseconds, which spans the start of a program


def main() -> None:
    client = Channel(socket.socket(fileno=int(sys.argv[1])))
    try:
        mounted = mounting.mount()
    except OSError as error:
        client.socket.send(b"?")
        return client.send(error)
    socket.send_fds(client.socket, [b"!"], mounted.doors)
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
            os.open(CPUINFO, os.O_RDONLY)  # a file of /proc keeps its inode only while it is open
            self._events: int | None = linux.watch_reads(None, CPUINFO)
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
        self._client = client
        self._doors = (
            mounted.doors
        )  # whoever closes them last waits for the unmount, so we outlast the client
        self._nodes, self._common_nodes, self._runs = Nodes(mounted.ids), Nodes(mounted.ids), Runs()
        self._view = Connection(
            mounted.devices[0], FileSystem(self._nodes, self._runs, Locks()), self._subtree
        )
        files = CommonFiles(self._common_nodes, self._runs, Locks())
        self._common_view = Connection(mounted.devices[1], files, self._common_subtree)
        self._common: Common | None = None  # for the next run
        self._commons: dict[str, Common] = {}  # by the name of each run that has one
        self._ended: deque[str] = deque()
        self._cpus = len(os.sched_getaffinity(0))
        self._processor = _ProcessorWatch()

    def serve(self) -> None:
        """Returns when nothing uses the mount any more."""
        connections = {each.device: each for each in (self._view, self._common_view)}
        ready = select.poll()
        for descriptor in (*connections, self._client.socket.fileno()):
            ready.register(descriptor, select.POLLIN)
        while True:
            for descriptor, event in self._wait(ready):
                if descriptor not in connections:
                    try:
                        self._hear()
                    except (EOFError, OSError):
                        ready.unregister(descriptor)
                        for door in self._doors:
                            os.close(door)
                elif not event & select.POLLERR:
                    connections[descriptor].answer()
                elif descriptor == self._view.device:
                    return
                else:
                    ready.unregister(descriptor)
            if self._view.waiting:
                self._view.retry_locks()

    def _wait(self, ready: "select.poll") -> list[tuple[int, int]]:
        """Requests come in bursts, and to wake an idle CPU takes longer than to answer one. So we linger."""
        for _ in range(_LINGERING if 0 < len(self._runs.active) < self._cpus else 0):
            if events := ready.poll(0):
                return events
        return ready.poll(_LOCK_RETRY_MS if self._view.waiting else None)

    def _hear(self) -> None:
        """Obey the client's messages, if there are any."""
        if not select.select([self._client.socket], [], [], 0)[0]:
            return
        for what, name, *arguments in self._client.receive():
            if self._processor.was_read():
                for run in self._runs.active.values():
                    run.journal.may_know_processor |= not run.settings.on_the_side
            if what == "begin":
                self._begin(name, Run(*arguments))
            else:
                self._end(name, *arguments)

    def _begin(self, name: str, run: Run) -> None:
        self._runs.active[name] = run
        if self._common and self._common.has_changed():
            self._common.give_up()
            self._common = None
        if Common.suits(run.settings):
            with suppress(OSError):  # then it sees those folders like any other
                self._commons[name] = self._common = self._common or Common()
                self._common.admit(run)

    def _end(self, name: str, has_survivors: bool) -> None:
        # The kernel does not wait for a close. Until we have done it, the new program could not be started.
        self._view.drain()
        run = self._runs.end(name)
        if common := self._commons.pop(name, None):
            common.report(run)
        self._client.send(run.finish())
        if not has_survivors:
            self._ended.append(name)
        if len(self._ended) > _KEPT_RUNS:
            self._view.drop_subtree(self._ended.popleft())

    def _subtree(self, name: str, thread: int) -> bytes:
        if name not in self._runs.active:
            with suppress(EOFError):
                self._hear()
        if (run := self._runs.active.get(name)) is None:
            raise OSError(errno.ENOENT, name)
        self._runs.enters(run, thread)
        return self._nodes.entry(run, "", os.stat("/"))

    def _common_subtree(self, name: str, thread: int) -> bytes:
        """A run's name is a link to the subtree that it is to use."""
        for run, common in self._commons.items():
            if name in (run, common.name):
                return self._common_nodes.entry(common, "", os.stat("/"), link=common.name * (name == run))
        raise OSError(errno.ENOENT, name)
