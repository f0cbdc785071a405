"""A lane: a process that does one run at a time, as the init of the PID namespace that its runs use.

It makes its namespaces and the root's mounts once. Between runs it kills every process, and resets or
replaces each namespace in which something could be left. Paths are relative to the worker's folder.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from paths import scratch
from sandbox import linux
from sandbox.channel import Channel
from sandbox.job import Job, Outcome
from sandbox.launcher import disguise
from sandbox.launcher.command import KILLED, Commands
from sandbox.launcher.harvest import harvest, move_all
from sandbox.launcher.log import Log
from sandbox.launcher.mounts import Roots
from sandbox.launcher.network import Network
from sandbox.rules.layout import Layout
from sandbox.rules.machine import Trait
from sandbox.rules.shown import Shown


class Setup(NamedTuple):
    """What is the same for all of a worker's lanes."""

    layout: Layout
    with_data: bool  # overlays have the project as a data-only layer


class Order(NamedTuple):
    """One run, as the file server hands it over."""

    run: str  # also the name of its FUSE subtree
    job: Job
    lane: int
    scratch: str
    host: str  # the FUSE subtree of its host view
    learn: dict[str, Shown] | None  # the files for a new layer above the host view
    remount: bool  # make the overlay on the host view forget its misses


def serve(server: Channel, setup: Setup) -> None:
    """Raises EOFError once the file server has no more use for this lane."""
    lane = None
    while True:
        what, *arguments = server.next()
        if what == "run":
            order: Order = arguments[0]
            result: Outcome | OSError
            try:
                lane = lane or Lane(server, setup)
                result = lane.run(order)
            except OSError as error:
                result = error
            server.send("ended", result)
            scratch.remove(order.scratch)
        elif what == "retire" and lane:
            lane.roots.discard(arguments[0])
        # Any other message came too late for its run.


class Lane:
    def __init__(self, server: Channel, setup: Setup) -> None:
        linux.wake_promptly()
        linux.unshare(linux.NEW_MOUNT)
        self.roots = Roots(*setup)
        self._server = server
        self._layout = setup.layout
        self._commands = Commands(server)
        self._network: Network | None = None
        self._own_root, self._own_folder = (os.open(path, os.O_PATH) for path in ("/", "."))

    def run(self, order: Order) -> Outcome:
        if Trait.LISTING_ORDER not in order.job.disguise or order.job.bulky:
            return self._run(order)
        # Memory and disk list in different orders, so the outputs and the other writes change places.
        os.mkdir(out := f"{order.run}.out")
        try:
            outcome = self._run(order._replace(job=replace(order.job, out=out)))
            move_all(out, order.job.out)
        finally:
            scratch.remove(out)
        return outcome

    def _run(self, order: Order) -> Outcome:
        job, log = order.job, Log(order.job.log_limit, partial(self._server.send, "output"))
        linux.unshare(linux.NEW_IPC)
        if not (job.network or self._network):
            self._network = Network()
        self.roots.prepare(order.host, order.learn, order.remount)
        with self.roots.assembled(order.host, order.run, order.scratch, job) as root:
            if job.held and not self._wait_for_turn(log):
                return Outcome(KILLED, b"", [])
            self.roots.cpuinfo.was_read()
            with (
                self._commands.streams(job) as streams,
                self._inside(root),
                disguise.inherited(job, order.lane),
            ):
                for path, text in job.links.items():
                    with suppress(FileExistsError):
                        os.makedirs(os.path.dirname(path), exist_ok=True)
                        os.symlink(text, path)
                self._commands.start(job, streams, log)
            status = self._commands.wait(log)
        outcome = Outcome(status, log.text(), [], read_cpuinfo=self.roots.cpuinfo.was_read())
        harvest(f"{order.scratch}/upper", job, self._layout, outcome)
        if self._network and (attempt := self._network.attempt()) is not None:
            outcome.network_attempt, self._network = attempt, None
        return outcome

    def _wait_for_turn(self, log: Log) -> bool:
        """False if the run was killed instead."""
        while (what := self._server.next()[0]) == "follow":
            log.follow()
        return bool(what == "start")

    @contextmanager
    def _inside(self, root: int) -> Iterator[None]:
        """Have the run's root as our own, for the command to inherit."""
        try:
            _change_root(root)
            yield
        finally:
            _change_root(self._own_root)
            os.fchdir(self._own_folder)


def _change_root(folder: int) -> None:
    os.fchdir(folder)
    os.chroot(".")
