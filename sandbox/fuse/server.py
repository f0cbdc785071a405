"""The process that serves files: it takes jobs, gives each its views, and reports what they observed."""

import itertools
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import NoReturn

from paths import Disk, Patterns
from sandbox.channel import Channel, Message
from sandbox.fuse import loop
from sandbox.fuse.calls import ProtocolCall
from sandbox.fuse.filesystem import FileSystem
from sandbox.fuse.hosts import Hosts, SharedHost
from sandbox.fuse.observer import Observer
from sandbox.job import Answer, Job, Outcome
from sandbox.launcher.command import can_reset_process_numbers
from sandbox.launcher.lanes import Order
from sandbox.launcher.learned import remove_layer
from sandbox.launcher.main import Launcher
from sandbox.launcher.storage import Storage
from sandbox.rules.layout import Layout
from sandbox.rules.machine import Trait
from sandbox.rules.products import Products
from sandbox.rules.shown import Shown
from sandbox.rules.view import ProjectView, RunView

_HOST_VIEWS_PER_LANE = 6
_IDLE_LANES = 8
_RUN_OVER = Answer(2, b"hermetic: the run is over\n")


@dataclass(eq=False)
class LaneHandle:
    number: int
    network: bool  # a lane that has left the host's network cannot go back
    hosts: dict[str, SharedHost] = field(default_factory=dict)  # by scope, least recently used first
    process: Channel | None = None
    run: str = ""

    def send(self, *message: object) -> None:
        if self.process:
            with suppress(ConnectionError):  # we shall hear of its end
                self.process.send(*message)

    def end_process(self) -> None:
        if self.process:
            loop.unwatch(self.process.socket.fileno())
            self.process.socket.close()
            self.process = None


@dataclass
class Run:
    job: Job
    lane: LaneHandle
    view: RunView
    observer: Observer
    host: SharedHost
    calls: dict[int, loop.Promise[Answer]] = field(default_factory=dict)


class FileServer:
    def __init__(
        self,
        files: FileSystem,
        pool: Channel,
        launcher: Launcher,
        layout: Layout,
        storage: Storage,
        hosts: Hosts,
    ) -> None:
        self._files = files
        self._pool = pool
        self._launcher = launcher
        self._storage = storage
        self._hosts = hosts
        self._project = ProjectView(layout, Disk())
        self._numbers = itertools.count()
        self._lanes = itertools.count()
        self._reuse_lanes = can_reset_process_numbers()
        self._idle: list[LaneHandle] = []
        self._runs: dict[str, Run] = {}

    def serve(self) -> NoReturn:
        """Raises EOFError or ConnectionError when either peer has gone."""
        loop.watch(self._pool.socket.fileno(), lambda: self._obey(self._pool.receive()))
        loop.watch(self._launcher.socket.fileno(), Channel(self._launcher.socket).next)  # it only ever ends
        self._obey(self._pool.pending())
        loop.run()

    def _obey(self, messages: list[Message]) -> None:
        for what, *arguments in messages:
            getattr(self, f"on_{what}")(*arguments)

    def _hear(self, lane: LaneHandle, process: Channel) -> None:
        try:
            messages = process.receive()
        except EOFError:
            lane.end_process()
            messages = [("ended", OSError("the process that started the run died"))] if lane.run else []
        for what, content in messages:
            if what == "ended":
                self._finish(lane, content)
            else:
                self._pool.send(what, lane.run, content)

    def on_products(self, products: Products) -> None:
        self._project.products = products

    def on_publish(self, target: int, made: Mapping[str, Shown]) -> None:
        assert self._project.products
        self._project.products.publish(target, made)

    def on_run(self, name: str, job: Job) -> None:
        lane = self._lane_for(job)
        lane.run = name
        if lane.process is None:
            lane.process = self._launcher.new_lane()
            loop.watch(lane.process.socket.fileno(), partial(self._hear, lane, lane.process))
        host = self._host_for(lane, job)
        scratch = f"{self._storage.for_writes(job.bulky or Trait.LISTING_ORDER in job.disguise)}/{name}"
        view = RunView(self._project, job.grants)
        for dependency, folder in job.deps:
            view.attach(dependency, folder)
        observer = Observer(view, by_process=bool(job.binds))
        self._runs[name] = Run(job, lane, view, observer, host)
        self._files.add(name, observer, partial(ProtocolCall, partial(self._ask, name), job.request_limit))
        lane.send(
            "run", Order(name, job, lane.number, scratch, host.name, host.files_to_learn(), host.remount)
        )

    def _lane_for(self, job: Job) -> LaneHandle:
        fit = [lane for lane in self._idle if lane.network == job.network]
        if not fit:
            return LaneHandle(next(self._lanes), job.network)
        lane = next((lane for lane in reversed(fit) if job.scope in lane.hosts), fit[-1])
        self._idle.remove(lane)
        return lane

    def _host_for(self, lane: LaneHandle, job: Job) -> SharedHost:
        host = lane.hosts.pop(job.scope, None)
        if host is None:
            host = self._hosts.new(self._project.layout, job.scope, job.network)
            self._files.add(host.name, host.observer)
        lane.hosts[job.scope] = host
        if len(lane.hosts) > _HOST_VIEWS_PER_LANE:
            self._retire(lane, next(iter(lane.hosts)))
        return host

    def _retire(self, lane: LaneHandle, scope: str) -> None:
        name = lane.hosts.pop(scope).name
        self._files.remove(name)
        if lane.process:
            lane.send("retire", name)
        else:
            remove_layer(name)
        self._pool.send("retired", name)

    def on_forget(self, host_view: str) -> None:
        """What this view has observed could not be recorded, or no longer holds."""
        for lane in self._idle:
            for scope in [scope for scope, host in lane.hosts.items() if host.name == host_view]:
                self._retire(lane, scope)
        for run in self._runs.values():
            run.host.stale |= run.host.name == host_view

    def on_save(self) -> None:
        views = (view for lane in self._idle if not lane.network for view in reversed(lane.hosts.items()))
        self._pool.send("saved", self._hosts.save(self._project.layout, views))

    def on_start(self, name: str) -> None:
        if run := self._runs.get(name):
            run.lane.send("start")

    def on_kill(self, name: str) -> None:
        if run := self._runs.get(name):
            run.lane.send("kill")
            self._hang_up(run)

    def on_follow(self, name: str) -> None:
        if run := self._runs.get(name):
            run.lane.send("follow")

    def _hang_up(self, run: Run) -> None:
        while run.calls:
            run.calls.popitem()[1].keep(_RUN_OVER)

    async def _ask(self, name: str, words: list[str]) -> Answer:
        if name not in self._runs:
            return _RUN_OVER
        number = next(self._numbers)
        self._runs[name].calls[number] = promise = loop.Promise[Answer]()
        self._pool.send("call", name, number, words)
        return await promise

    def on_answer(self, name: str, number: int, answer: Answer) -> None:
        run = self._runs.get(name)
        if run and number in run.calls:
            for paths in answer.grants:
                run.view.grant(paths)
                run.observer.next_epoch()
            for dependency, folder in answer.deps:
                run.view.attach(dependency, folder)
                run.observer.forget_misses()
            run.calls.pop(number).keep(answer)

    def _finish(self, lane: LaneHandle, result: Outcome | OSError) -> None:
        name, lane.run = lane.run, ""
        run = self._runs.pop(name)
        self._hang_up(run)
        self._files.remove(name)
        host = run.host.observer.collect([])
        if isinstance(result, Outcome):
            if run.job.grants.in_place is not None:
                _add_removed_with_folders(result, run.observer)
            result.seen, result.host_view = run.observer.collect(result.writes), run.host.name
        self._pool.send("done", name, result, host)
        # Without a new mount, we would not see the next run try the same file.
        run.host.remount = run.host.observer.hid_something()
        if host.changed or host.faults or run.host.stale:
            self._retire(lane, run.job.scope)
        if not self._reuse_lanes:
            lane.end_process()
        if not isinstance(result, Outcome):  # there is no telling what state it is in
            return self._close(lane)
        self._idle.append(lane)
        if len(self._idle) > _IDLE_LANES:
            self._close(self._idle.pop(0))

    def _close(self, lane: LaneHandle) -> None:
        for scope in list(lane.hosts):
            self._retire(lane, scope)
        lane.end_process()


def _add_removed_with_folders(outcome: Outcome, observer: Observer) -> None:
    """Add to the removed paths what the removed folders held. The run has looked all of that up."""
    if gone := [*outcome.removed, *outcome.new_folders]:
        inside, written = Patterns(paths=(path[1:] for path in gone)), {*outcome.writes, *outcome.new_folders}
        found = (path for path, shown in observer.shown.items() if shown.kind)
        removed = [path for path in found if path not in written and inside.matches(path[1:])]
        outcome.writes += removed
        outcome.removed.update(removed)
