"""One build after another, each keeping all that the changes since the last one leave true."""

import copy
import gc
import os
import signal
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import trio

from hermetic import build
from hermetic.build import AfterBuild
from hermetic.engine.coordinator import Coordinator
from hermetic.engine.hits import Hits, most_notes
from hermetic.engine.interfaces import Events
from hermetic.graph import Graph
from hermetic.noop import notes, snapshot
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.project import store_of
from hermetic.report import Report
from hermetic.server.changes import Changes
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from paths import FILE, Disk, below, kind_of
from sandbox import Pool, Spawned, spawn_worker

_WORKER_VARIABLES = ("PATH", "HERMETIC_SCRATCH", "LD_LIBRARY_PATH")

Load = Callable[[Options, Probe], Graph]


class _Loaded(NamedTuple):
    """A graph, and what the probe had noted once it was read."""

    request: str
    graph: Graph
    paths: set[str]
    listings: set[str]


@contextmanager
def _interrupts_deferred() -> Iterator[None]:
    """For code that frees a build's objects: Python drops a KeyboardInterrupt that a finalizer raises."""
    caught: list[int] = []
    usual = signal.signal(signal.SIGINT, lambda number, _: caught.append(number))
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, usual)
        if caught:
            signal.raise_signal(signal.SIGINT)


class Session:
    """The less that has changed, the more it keeps:

    | what has changed | what is done again |
    | --- | --- |
    | nothing | nothing |
    | the content of sources | the targets that read them, and their dependants, are checked |
    | which files there are | every target is checked |
    | the request, the build files or the store | the graph is loaded too |
    | the toolchain | the sandbox is started too |
    """

    def __init__(self, detached: bool = False) -> None:
        """A `detached` session's sandbox holds none of our standard streams."""
        self._detached = detached
        self._probe = Probe()
        self._changes = Changes(self._probe)
        self.store: Store | None = None
        self._pool: Pool | None = None
        self._pool_settings: object = None
        self._early: list[Spawned] = []
        self._loaded: _Loaded | None = None
        self._hits = Hits()
        self._repeated: Report | None = None  # the answer while nothing changes
        self._last: tuple[Coordinator, Report] | None = None  # a build that `_hits` has yet to learn
        self._most_notes = 0
        self._retried = False
        self._frozen = False

    def build(
        self, options: Options, load: Load, events: Callable[[Graph], Events], after: AfterBuild | None
    ) -> tuple[Report, bool]:
        """The report, and whether it only repeats the last one, in which case there were no events."""
        self._learn()
        try:
            graph = self._catch_up(options, load, reuse=not (after or options.no_cache))
            report = self._repeated or self._build(graph, options, events(graph), after)
        except BaseException:
            self._close()
            raise
        if report.error:  # runs may have been cut short, and only closing the sandbox is sure to end them
            self._close()
        elif self.store:
            self.store.pause()
        return _copy_of(report), report is self._repeated

    @_interrupts_deferred()
    def tidy(self) -> None:
        """What can wait until the user has the result. It writes nothing: they may delete the store now."""
        self._learn()
        if self.store:
            with suppress(OSError):
                self.store.sync()
        self._changes.prepare()
        self._collect_garbage()

    def _collect_garbage(self) -> None:
        """Each build leaves cycles. What is kept is frozen, so that collecting those need not walk it all."""
        if not self._frozen:
            gc.unfreeze()
        gc.collect()
        if not self._frozen:
            gc.freeze()
        self._frozen = True

    def wait(self) -> None:
        """Return when another build is due."""
        self.tidy()
        # Only once, in case the run itself is the cause.
        self._retried = self._hits.overtaken and not self._retried
        if not (self._probe.disturbed or self._retried):
            self._changes.wait()

    def close(self) -> None:
        self._close()
        self._changes.close()

    def _catch_up(self, options: Options, load: Load, reuse: bool) -> Graph:
        """Forget all that no longer holds, and return the graph."""
        request = snapshot.request_key(options)
        if self.store and not self.store.resume(self._hits.reusable.ready):
            self._close()
        self._forget_changed()
        if not reuse:
            self._forget_hits()
        if self._loaded is None or self._loaded.request != request:
            self._start_afresh()
            graph = load(options, self._probe)
            self._loaded = _Loaded(request, graph, set(self._probe.statuses), set(self._probe.listings))
        if self._repeated and self.store:
            notes.mark_used(self.store.root, request)
        return self._loaded.graph

    def _start_afresh(self) -> None:
        self._forget_graph()
        self._probe.restart()
        self._changes.restart(self.store.root if self.store else None)
        if self.store:
            self.store.forget_all()
        with _interrupts_deferred():
            gc.unfreeze()
            gc.collect()  # the old graph, so that the new one can have its memory
        if not (self._pool or self._early):
            self._early.append(spawn_worker(self._detached))

    def _build(self, graph: Graph, options: Options, events: Events, after: AfterBuild | None) -> Report:
        with build.reporting(graph, options) as report:
            self._last = build.run(lambda: self._resolve(graph, options, events, report, after)), report
            if after:  # it may have rejected results
                self._learn()
                self._forget_hits()
        return report

    async def _resolve(
        self, graph: Graph, options: Options, events: Events, report: Report, after: AfterBuild | None
    ) -> Coordinator:
        root = store_of(graph, options, self._probe)
        if self.store is None or self.store.root != root or graph.refusal:
            self._close_store()
            self.store = build.open_store(graph, options, self._probe)
            self._changes.restart(root)
        store = self.store
        with build.plain_errors(store):
            async with trio.open_nursery() as nursery:
                pool = self._pool_for(graph, options, store, nursery)
                reusable = self._hits.reusable
                coordinator = await build.build_in(
                    graph, options, store, pool, events, report, after, reusable
                )
                nursery.cancel_scope.cancel()
        return coordinator

    def _pool_for(self, graph: Graph, options: Options, store: Store, nursery: trio.Nursery) -> Pool:
        with open("/proc/self/mountinfo", "rb") as mounts:  # a worker has a copy of them
            variables = [os.environ.get(name) for name in _WORKER_VARIABLES]
            settings = (build.layout_of(graph, store), options.jobs, variables, mounts.read())
        if self._pool and settings == self._pool_settings:
            self._pool.attach(nursery)
        else:
            self._close_pool()
            self._pool = build.new_pool(nursery, graph, options, store, self._early, self._detached)
            self._pool_settings = settings
        return self._pool

    def _forget_changed(self) -> None:
        probe, loaded = self._probe, self._loaded
        if loaded is None or probe.disturbed:
            return self._close()
        if bloated := len(probe.statuses) > self._most_notes:
            self._forget_old_outputs()
        changed = self._changes.find()
        in_store = {path for path in changed if not self.store or below(path, self.store.root) is not None}
        if any(self._is_on_host(loaded.graph, path) for path in changed - in_store):
            self._close_pool()
            return self._forget_graph()
        edited = {
            path for path in changed if kind_of(probe.statuses[path]) == kind_of(Disk().lstat(path)) == FILE
        }
        relisted = {path for path in changed if path in probe.listings and os.path.isdir(path)}
        if (
            in_store
            or bloated
            or not probe.steady
            or any(os.environ.get(name) != value for name, value in probe.environment.items())
            or changed & probe.texts
            or changed & loaded.listings
            or (changed - edited - relisted) & loaded.paths
        ):
            self._forget_graph()
        elif changed:
            probe.refresh(changed)
            self._repeated = None
            if not (changed == edited and self._hits.drop(edited)):
                self._forget_hits()

    def _forget_old_outputs(self) -> None:
        if self.store:
            folders, hashes = Folders(self.store), self._probe.hashes
            trees = {hit.tree for hit in self._hits.reusable.hits.values()}
            for path in list(hashes):
                if (found := folders.locate(path)) and found[0] not in trees:
                    del hashes[path]

    def _is_on_host(self, graph: Graph, path: str) -> bool:
        in_project = below(path, graph.root) is not None
        tools = self._pool.layout.host_paths if self._pool else ()
        return not in_project or any(below(path, folder) is not None for folder in tools)

    def _learn(self) -> None:
        if self._last:
            (coordinator, report), self._last = self._last, None
            self._hits.learn(coordinator, report)
            self._repeated = self._hits.repeat(report)
            self._most_notes = self._most_notes or most_notes(len(self._probe.statuses))

    def _forget_hits(self) -> None:
        self._hits, self._repeated, self._frozen = Hits(), None, False

    def _forget_graph(self) -> None:
        self._forget_hits()
        self._loaded, self._most_notes = None, 0

    def _close_pool(self) -> None:
        if self._pool:
            self._pool.close()
            self._pool = None

    def _close_store(self) -> None:
        self._close_pool()
        store, self.store = self.store, None
        if store:
            with suppress(OSError):
                store.flush()
            store.close()

    def _close(self) -> None:
        self._last = None
        self._forget_graph()
        self._close_store()
        while self._early:
            self._early.pop().kill()


def _copy_of(report: Report) -> Report:
    """Commands amend the report that they are given."""
    duplicate = copy.copy(report)
    for name, value in vars(report).items():
        setattr(duplicate, name, copy.copy(value))
    return duplicate
