"""The caller's side of the sandbox: hands jobs to worker processes, which start as they are needed."""

import itertools
import os
import socket
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import trio

from sandbox import linux
from sandbox.channel import Channel, pack
from sandbox.client.spawn import Spawned, spawn_worker
from sandbox.errors import SandboxError, UnavailableError
from sandbox.job import Answer, Job, Outcome
from sandbox.rules.layout import Layout
from sandbox.rules.observations import Observations
from sandbox.rules.products import Products
from sandbox.rules.shown import Shown

JOBS_PER_WORKER = 4

# Takes a call's words and a function that sends the answer. Grants take effect in the order of sending.
CallHandler = Callable[[list[str], Callable[[Answer], None]], Awaitable[None]]


class Controls(NamedTuple):
    start: Callable[[], None]  # for a held job
    kill: Callable[[], None]
    follow: Callable[[Callable[[bytes], None]], None]  # gives it the output so far, then each new chunk


@dataclass
class Running:
    handler: CallHandler
    calls: trio.Nursery
    done: trio.Event = field(default_factory=trio.Event)
    result: Outcome | Exception | None = None
    follower: Callable[[bytes], None] | None = None


class Worker:
    """Our end of one worker process. `home` is its folder in the store."""

    def __init__(self, spawned: Spawned, home: str, nursery: trio.Nursery) -> None:
        self._home = home
        self.spawned = spawned
        self.runs: dict[str, Running] = {}
        self.load = 0
        self.has_products = False
        self.was_interrupted = False
        self.ready, self.saved = trio.Event(), trio.Event()
        self.learned: bytes | None = None
        self.failure: SandboxError | None = None
        self._unsent = bytearray()
        self.host_histories: dict[str, list[Observations]] = {}
        self._channel = Channel(spawned.socket)
        spawned.socket.setblocking(False)
        self.attach(nursery)

    def attach(self, nursery: trio.Nursery) -> None:
        self._nursery = nursery
        nursery.start_soon(self._listen)
        if self._unsent:
            nursery.start_soon(self._drain)

    def send(self, *message: object) -> None:
        """Never waits: the worker may itself be waiting for us to read."""
        draining = bool(self._unsent)
        self._unsent += pack(*message)
        if not draining and not self._flush():
            self._nursery.start_soon(self._drain)

    def _flush(self) -> bool:
        try:
            del self._unsent[: self.spawned.socket.send(self._unsent)]
        except BlockingIOError:
            pass
        except OSError:  # the listener will find it gone
            self._unsent.clear()
        return not self._unsent

    async def _drain(self) -> None:
        while not self._flush():
            await trio.lowlevel.wait_writable(self.spawned.socket)

    async def _listen(self) -> None:
        try:
            while True:
                await trio.lowlevel.wait_readable(self.spawned.socket)
                for message in self._channel.receive():
                    self._handle(*message)
        except EOFError:
            self.failure = self.failure or SandboxError("the sandbox's file server died")
        self.ready.set()
        self.saved.set()
        while self.runs:
            _, running = self.runs.popitem()
            running.result = self.failure
            running.done.set()

    def _handle(self, what: str, *arguments: Any) -> None:
        if what == "ready":
            self.ready.set()
        elif what == "unavailable":
            from sandbox.client.doctor import explain

            self.failure = UnavailableError(explain(arguments[0], self._home))
        elif what == "done":
            name, result, host = arguments
            if isinstance(result, Outcome):
                self._extend_history(result, host)
            if running := self.runs.pop(name, None):
                running.result = result
                running.done.set()
        elif what == "saved":
            self.learned = arguments[0]
            self.saved.set()
        elif what == "retired":
            self.host_histories.pop(arguments[0], None)
        elif what == "output":
            name, chunk = arguments
            if (running := self.runs.get(name)) and running.follower:
                running.follower(chunk)
        elif running := self.runs.get(arguments[0]):
            name, number, words = arguments
            running.calls.start_soon(
                running.handler, words, lambda reply: self.send("answer", name, number, reply)
            )

    def _extend_history(self, outcome: Outcome, added: Observations) -> None:
        history = outcome.host_history = self.host_histories.setdefault(outcome.host_view, [])
        if not (history and history[-1] == added == Observations()):  # most runs add nothing
            history.append(added)
        outcome.host_runs = len(history)


class Pool:
    def __init__(
        self,
        nursery: trio.Nursery,
        layout: Layout,
        new_folder: Callable[[], str],
        jobs: int,
        early: list[Spawned],
        detached: bool = False,
    ) -> None:
        """`new_folder` makes a scratch folder. `early` holds workers that were started ahead of need.

        The workers of a `detached` pool hold none of our standard streams, so no job may ask for those.
        """
        linux.wake_promptly()
        self._nursery = nursery
        self.layout = layout
        self._new_folder = new_folder
        self.large_inputs = False  # read large inputs past FUSE, which adds requests to every run
        self._most = -(-jobs // JOBS_PER_WORKER)
        self._early = early
        self._detached = detached
        self._workers: list[Worker] = []
        self._products: Products | None = None
        self._numbers = itertools.count()

    def share(self, products: Products) -> None:
        """Set which target writes which path in place. A worker is told before its next job."""
        self._products = products
        for worker in self._workers:
            worker.has_products = False

    def publish(self, target: int, made: Mapping[str, Shown]) -> None:
        assert self._products
        self._products.publish(target, made)
        for worker in self._workers:
            if worker.has_products:
                worker.send("publish", target, made)

    def attach(self, nursery: trio.Nursery) -> None:
        """Carry on in another `trio.run`. A worker that has died, or was left in mid-run, is replaced."""
        self._nursery = nursery
        for worker in list(self._workers):
            if worker.failure or worker.was_interrupted or worker.spawned.process.poll() is not None:
                worker.spawned.stop()
                self._workers.remove(worker)
            else:
                worker.attach(nursery)

    def host_histories(self) -> dict[str, list[Observations]]:
        """What each live view of the host has shown."""
        return {view: history for worker in self._workers for view, history in worker.host_histories.items()}

    async def learned(self) -> bytes | None:
        """For `spawn_worker`, so that a later build starts with this toolchain. None if nothing is new."""
        worker = next((worker for worker in self._workers if worker.host_histories), None)
        if worker is None or worker.failure:
            return None
        worker.saved, worker.learned = trio.Event(), None
        worker.send("save")
        await worker.saved.wait()
        return worker.learned

    def forget(self, host_view: str) -> None:
        """Use this view of the host for no further run."""
        for worker in self._workers:
            if worker.ready.is_set():
                worker.send("forget", host_view)

    def expect_job(self) -> None:
        """Have a worker that was started early mount its file system, while the job is being decided."""
        if self._early:
            with suppress(OSError):  # a full disk still serves hits
                self._choose()

    def _choose(self) -> Worker:
        alive = [worker for worker in self._workers if worker.failure is None]
        worker = min(alive, key=lambda worker: worker.load, default=None)
        if worker and (worker.load < JOBS_PER_WORKER or len(alive) >= self._most):
            return worker
        home = self._new_folder()
        worker = Worker(
            self._early.pop() if self._early else spawn_worker(self._detached), home, self._nursery
        )
        worker.send(home, self.layout, os.environ.get("HERMETIC_SCRATCH", ""), self.large_inputs)
        self._workers.append(worker)
        return worker

    async def _ready_worker(self) -> Worker:
        worker = self._choose()
        worker.load += 1
        if not worker.ready.is_set():
            try:
                await worker.ready.wait()
            except trio.Cancelled:
                worker.load -= 1
                raise
        if worker.failure:
            raise worker.failure
        if self._products and not worker.has_products:
            worker.send("products", self._products)
        worker.has_products = True
        return worker

    async def run(
        self, job: Job, handler: CallHandler, supervise: Callable[[Controls], Awaitable[None]]
    ) -> Outcome:
        """`supervise` runs beside the job, and is cancelled when that ends."""
        worker = await self._ready_worker()
        name = f"run{next(self._numbers)}"
        async with trio.open_nursery() as calls:
            worker.runs[name] = running = Running(handler, calls)
            worker.send("run", name, job)

            def follow(follower: Callable[[bytes], None]) -> None:
                running.follower = follower
                worker.send("follow", name)

            start, kill = partial(worker.send, "start", name), partial(worker.send, "kill", name)
            calls.start_soon(supervise, Controls(start, kill, follow))
            try:
                await running.done.wait()
            finally:
                worker.load -= 1
                if worker.runs.pop(name, None):  # we were cancelled
                    worker.was_interrupted = True
                    kill()
            calls.cancel_scope.cancel()
        if isinstance(running.result, Outcome):
            return running.result
        if isinstance(running.result, OSError):  # from a mount or a spawn: perhaps no run can start
            from sandbox.client.doctor import require_sandbox

            require_sandbox()
        raise SandboxError(str(running.result))

    def dismiss(self) -> None:
        """Let the workers start to leave, so that `close` finds them gone."""
        for worker in self._workers:
            with suppress(OSError):
                worker.spawned.socket.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        for worker in self._workers:
            worker.spawned.stop()
