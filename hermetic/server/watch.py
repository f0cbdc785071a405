"""`--watch`: the long-lived coordinator. Between builds it keeps all that a change leaves true."""

import os
import sys
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import NoReturn

from hermetic import build, project
from hermetic.engine import account
from hermetic.engine.coordinator import Coordinator, Reusable, reachable
from hermetic.engine.resolution import Resolution
from hermetic.errors import HermeticError, NoSandboxError, UsageError
from hermetic.graph import Graph
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report
from hermetic.reports.progress import progress
from hermetic.server.changes import Changes
from hermetic.store.objects import CACHE, Store
from hermetic.store.traces import GLOB, SOURCE
from sandbox import FILE, Disk, Pool, below, join, kind_of, stamp


def keep_building(
    options: Options, finish: Callable[[Report], int], after: build.AfterBuild | None
) -> NoReturn:
    if options.plan:
        raise UsageError("--plan writes nothing, so there is nothing to --watch; drop one")
    with Changes() as changes:
        build.run(_Watcher(options, finish, after, changes).watch)
    raise AssertionError("only an interrupt ends the watch")


class _Memory:
    """The last build's results, and which of them each project file bears on."""

    def __init__(self, coordinator: Coordinator) -> None:
        graph, options, checker = coordinator.graph, coordinator.options, coordinator.checker
        self._hits: dict[str, Resolution] = {}
        self._readers: dict[str, set[str]] = defaultdict(set)
        self._users: dict[str, list[str]] = defaultdict(list)
        self._askers: set[str] = set()  # `source` and `glob` depend on files that no fact names
        self._declared = set(graph.closure(graph.select(options.targets)))
        self.outdated = checker.store.probe.disturbed
        for name, found in coordinator.done.items():
            if found.deep_id and not options.no_cache:
                self._hits[name] = replace(
                    found, status="deep-hit", reasons=(), seconds=0.0, started=0.0, shown=0
                )
            for dep in found.deps:
                self._users[dep].append(name)
            if trace := found.trace:
                for fact in trace.facts:
                    if (relative := checker.policy.project.relative(fact.path)) is not None:
                        self._readers[join(graph.root, relative)].add(name)
                if any(request.kind in (SOURCE, GLOB) for request in trace.requests):
                    self._askers.add(name)
                if not found.trace_id:  # it failed or is uncached, so the probe has not seen what it saw
                    list(checker.observed_changes(found.target, trace))

    def after(self, edited: set[str]) -> Reusable:
        touched = self._askers.union(*(self._readers.get(path, ()) for path in edited))
        dropped = reachable(touched, self._users)
        hits = {name: found for name, found in self._hits.items() if name not in dropped}
        return Reusable(hits, sorted(touched & self._declared))


class _Watcher:
    def __init__(
        self,
        options: Options,
        finish: Callable[[Report], int],
        after: build.AfterBuild | None,
        changes: Changes,
    ) -> None:
        self._options = options
        self._finish = finish
        self._sequel = after
        self._changes = changes
        self._probe = Probe()

    async def watch(self) -> None:
        while True:
            self._probe.restart()
            store = None
            try:
                graph = project.load(self._options, self._probe)
                store = project.store_of(graph, self._options, self._probe)
                async with build.open_sandbox(graph, self._options, self._probe, []) as opened:
                    await self._while_warm(graph, *opened)
            except NoSandboxError:
                raise
            except HermeticError as error:
                self._finish(Report(error=str(error), error_status=error.status))
                await self._wait(store)

    async def _while_warm(self, graph: Graph, store: Store, pool: Pool) -> None:
        """Build again and again with one sandbox. Returns when the toolchain or the store has changed."""
        probe, reusable = self._probe, Reusable()
        while True:
            leases = _leases(store)
            report = account.blank(graph, self._options)
            with progress(sys.stderr) as shown:
                coordinator = await build.build_in(
                    graph, self._options, store, pool, shown, report, self._sequel, reusable
                )
            store.flush()
            memory = _Memory(coordinator)
            await pool.warm()
            on_host = pool.host_paths_seen()
            self._finish(report)
            if memory.outdated:
                return
            changed = await self._wait(store.root)
            in_project = [join(graph.root, folder) for folder in graph.folders]
            outside = any(all(below(path, folder) is None for folder in in_project) for path in changed)
            # A view of the host also notes what a recipe looked for under the checkout's own path.
            if outside or changed & on_host or leases != _leases(store):
                return
            if all(self._only_edited(path) for path in changed):
                reusable = memory.after(changed)
                cache = f"{store.root}/{CACHE}/"
                probe.forget([*changed, *(path for path in probe.statuses if path.startswith(cache))])
                probe.steady = False  # its notes of the folders around them are now behind
            else:
                probe.restart()
                graph, reusable = project.load(self._options, probe), Reusable()
                if build.layout_of(graph, store) != pool.layout or graph.refusal:
                    return

    def _only_edited(self, path: str) -> bool:
        """True if only the file's contents changed, so the graph need not be reloaded."""
        kinds = {kind_of(self._probe.statuses[path]), kind_of(Disk().lstat(path))}
        return kinds == {FILE} and path not in self._probe.texts

    async def _wait(self, store: str | None) -> set[str]:
        print("watching for changes; Ctrl-C to stop", file=sys.stderr, flush=True)
        return await self._changes.next(self._probe, store)


def _leases(store: Store) -> object:
    """Changes whenever another process starts or stops using the store."""
    status = Disk().lstat(os.path.dirname(store.lease.folder))
    return status and stamp(status)
