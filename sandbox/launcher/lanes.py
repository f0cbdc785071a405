"""The process that mounts and spawns.

Both wait on the FUSE mount, which the server must never do. The launcher is also the init of a PID
namespace that holds every run, so they all end when it does.

Paths here are relative to the worker's scratch folder.
"""

import contextlib
import os
import queue
import threading
from dataclasses import dataclass
from functools import partial
from typing import NoReturn

from sandbox import linux, scratch
from sandbox.channel import Channel
from sandbox.job import Job, Outcome
from sandbox.launcher import bubblewrap, mounts, network, overlay
from sandbox.launcher.harvest import harvest
from sandbox.launcher.learned import Copies
from sandbox.launcher.log import Log
from sandbox.rules.layout import HOME, Layout
from sandbox.rules.shown import Shown

MEMORY = "memory"  # a tmpfs
FUSE = f"{MEMORY}/fuse"
_DEVICES = f"{MEMORY}/dev"


@dataclass(frozen=True)
class Order:
    """One run, as the server hands it over."""

    run: str  # also the name of its FUSE subtree
    job: Job
    lane: int
    scratch: str
    host: str  # the FUSE subtree of its host view
    learn: dict[str, Shown] | None  # the files for a new layer above the host view
    remount: bool  # make the overlay on the host view forget its misses
    retire: tuple[str, ...]  # host views that this lane is done with


def gate_of(lane: int) -> str:
    """The FIFO on which a held run waits."""
    return f"{MEMORY}/gate{lane}"


class Launcher:
    def __init__(self, server: Channel, layout: Layout, program: str, with_data: bool) -> None:
        linux.unshare(linux.NEW_MOUNT)
        linux.mount("proc", "/proc", "proc", linux.NO_SUID | linux.NO_DEV | linux.NO_EXEC)
        mounts.make_devices(_DEVICES)
        with contextlib.suppress(OSError):  # only root may; each mount that goes makes every run cheaper
            linux.unmount("/sys")
        self.server = server
        self.layout = layout
        self.program = program
        self.with_data = with_data
        self.home = os.getcwd()
        self.copies = Copies(f"{MEMORY}/copies")

    def serve(self) -> NoReturn:
        linux.wake_promptly()
        lanes: dict[int, Lane] = {}
        while True:
            for what, *arguments in self.server.receive():
                if what == "run":
                    order: Order = arguments[0]
                    if order.lane not in lanes:
                        lanes[order.lane] = Lane(self, order.lane)
                    lanes[order.lane].log = Log(order.job.log_limit)
                    lanes[order.lane].orders.put(order)
                elif what == "follow":
                    lane, run = arguments
                    lanes[lane].log.follow(partial(self.server.send, "output", run))
                else:
                    lane, run = arguments
                    lanes[lane].kill(run)


class Lane:
    """A thread that does one run at a time.

    It has a mount namespace of its own, since bubblewrap slows down with every mount that it inherits.
    """

    def __init__(self, launcher: Launcher, number: int) -> None:
        self.orders: queue.SimpleQueue[Order] = queue.SimpleQueue()
        self.log = Log(0)
        self._launcher = launcher
        self._number = number
        self._isolated = False
        self._layered: set[str] = set()  # the host views that have an overlay
        self._lock = threading.Lock()
        self._running: dict[str, int] = {}
        self._killed: str | None = None
        threading.Thread(target=self._work, daemon=True).start()

    def kill(self, run: str) -> None:
        with self._lock:
            self._killed = run
            if run in self._running:
                bubblewrap.kill(self._running[run])

    def _work(self) -> None:
        try:
            linux.unshare(linux.NEW_MOUNT)
            linux.wake_promptly()
            while True:
                self._carry_out(self.orders.get())
        finally:
            os._exit(1)  # a lane that is gone would leave its run waiting for ever

    def _carry_out(self, order: Order) -> None:
        result: Outcome | OSError
        try:
            result = self._run(order)
        except OSError as error:
            result = error
        self._launcher.server.send("ended", order.run, result)
        with contextlib.suppress(OSError):
            linux.unmount(order.scratch)
        scratch.remove(order.scratch)

    def _isolate_network(self, job: Job) -> None:
        if job.network:
            assert not self._isolated, "the server keeps such runs to lanes of their own"
        elif not self._isolated or network.was_used():
            network.enter_new()
            self._isolated = True

    def _run(self, order: Order) -> Outcome:
        launcher, job, served = self._launcher, order.job, f"{FUSE}/{order.run}"
        upper, writable = f"{order.scratch}/upper", f"{order.scratch}/writable"
        private = "upper" if launcher.layout.shared_tmp else "."
        for name in ("", "root", "writable", "shm", "upper", f"{private}/tmp", private + HOME):
            os.mkdir(f"{order.scratch}/{name}")
        linux.bind(order.scratch, order.scratch)  # so that one unmount takes away all that is below
        self._isolate_network(job)
        for path, content in job.files.items():
            os.makedirs(os.path.dirname(upper + path), exist_ok=True)
            with open(upper + path, "wb") as file:
                file.write(content)
        for path in job.binds:
            in_overlay = launcher.layout.shared_tmp or not path.startswith("/tmp/")
            os.makedirs((upper if in_overlay else order.scratch) + path, exist_ok=True)
            with contextlib.suppress(OSError):  # so that what the checkout has there is never looked at
                os.setxattr(upper + path, "user.overlay.opaque", b"y")
        host = self._host_root(order)
        overlay.mount(f"{served}::{overlay.DATA}" if launcher.with_data else served, order.scratch, writable)
        root = mounts.assemble(order.scratch, job, launcher.layout, host, served, _DEVICES)
        options = bubblewrap.options(job, f"{launcher.home}/{root}")
        options += bubblewrap.one_cpu_options(order.scratch) if job.one_cpu else []
        status, log = self._execute(order, options)
        return Outcome(status, log, harvest(upper, job, launcher.layout))

    def _execute(self, order: Order, options: list[str]) -> tuple[int, bytes]:
        cpus = os.sched_getaffinity(0)
        reader, writer = os.pipe()
        try:
            if order.job.one_cpu:
                os.sched_setaffinity(0, [sorted(cpus)[self._number % len(cpus)]])
            with self._lock:
                pid = bubblewrap.spawn(
                    self._launcher.program, options, order.job, writer, gate_of(self._number)
                )
                self._running[order.run] = pid
                if self._killed == order.run:
                    bubblewrap.kill(pid)
        except OSError:
            os.close(reader)
            raise
        finally:
            os.close(writer)
            if order.job.one_cpu:
                os.sched_setaffinity(0, cpus)
        while chunk := os.read(reader, 1 << 16):
            self.log.add(chunk)
        os.close(reader)
        status = bubblewrap.wait(pid)
        with self._lock:
            del self._running[order.run]
        return status, self.log.text()

    def _host_root(self, order: Order) -> str:
        """The run's root folder: its host view, under the learned layer if there is one."""
        for view in self._layered.intersection(order.retire):
            linux.unmount(f"{MEMORY}/{view}/root")
            scratch.remove(f"{MEMORY}/{view}")
            self._layered.remove(view)
        folder, view = f"{MEMORY}/{order.host}", f"{FUSE}/{order.host}"
        layered = order.host in self._layered
        if order.learn is not None or (layered and order.remount):
            if layered:
                linux.unmount(f"{folder}/root")
                self._layered.remove(order.host)
            if order.learn is not None:  # a layer must not change while mounted, so it is built anew
                scratch.remove(folder)
                os.makedirs(f"{folder}/root")
                self._launcher.copies.build_layer(f"{folder}/layer", order.learn)
            linux.mount(
                "overlay",
                f"{folder}/root",
                "overlay",
                linux.NO_SUID,
                f"lowerdir={folder}/layer:{view},userxattr",
            )
            self._layered.add(order.host)
        return f"{folder}/root" if order.host in self._layered else view
