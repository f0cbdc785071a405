"""Wires the parts together for one build: open the store and the sandbox, resolve, deliver, report."""

import errno
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator, Mapping
from contextlib import (
    AbstractAsyncContextManager,
    ExitStack,
    asynccontextmanager,
    contextmanager,
    nullcontext,
)
from dataclasses import replace
from functools import partial
from typing import Protocol, TypeVar

import trio

from hermetic import selection
from hermetic.checkout import upkeep
from hermetic.checkout.delivery import Delivery, choose
from hermetic.engine import account
from hermetic.engine.caching.check import Checker
from hermetic.engine.caching.requests import Sources
from hermetic.engine.coordinator import Coordinator, Reusable
from hermetic.engine.interfaces import Events, RemoteServices
from hermetic.engine.recipe import Recipes
from hermetic.engine.resolution import Resolution
from hermetic.engine.running import hostsets
from hermetic.engine.running.recorder import Recorder
from hermetic.engine.running.runner import Runner
from hermetic.engine.unused import unused_inputs
from hermetic.errors import Exit, HermeticError, NoSandboxError, UsageError
from hermetic.graph import Graph, Linked
from hermetic.noop import snapshot
from hermetic.options import Options
from hermetic.probe import ALWAYS_IGNORED, Probe
from hermetic.project import store_of
from hermetic.remote import settings
from hermetic.report import Report
from hermetic.store import bound, usage
from hermetic.store.folders import Folders
from hermetic.store.objects import Store, StoreError
from hermetic.store.traces import Shallow
from paths import below
from sandbox import Layout, Pool, Spawned, UnavailableError
from sandbox.rules.layout import BULK_BYTES, WORKSPACE

_Result = TypeVar("_Result")

# Runs once the targets are resolved and the report is filled. It may add to the report.
AfterBuild = Callable[[Coordinator, Report], Awaitable[None]]


class Memory(Protocol):
    """Joins a build to the last and the next, which are other processes."""

    reusable: Reusable

    def leave(self, coordinator: Coordinator, report: Report) -> None:
        """Called once the build is over, if its store can be written."""


def run(function: Callable[[], Awaitable[_Result]]) -> _Result:
    """trio.run, but what goes wrong comes out as the one error that matters."""
    try:
        return trio.run(function)
    except BaseExceptionGroup as group:
        raise _first(group) from None


def _first(error: BaseException) -> BaseException:
    while isinstance(error, BaseExceptionGroup):
        error = (error.subgroup(KeyboardInterrupt) or error).exceptions[0]
    return error


@contextmanager
def plain_errors(store: Store) -> Iterator[None]:
    try:
        try:
            yield
        except BaseExceptionGroup as group:
            raise _first(group) from None
    except UnavailableError as error:
        raise NoSandboxError(f"this machine cannot sandbox: {error}") from None
    except OSError as error:
        in_store = str(error.filename or store.root).startswith(store.root)
        if in_store and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EROFS, errno.EACCES, errno.EFBIG):
            raise StoreError(store.root, error) from None
        raise


def _has_large_inputs(graph: Graph, store: Store) -> bool:
    """Whether the project has a large file, going by what earlier builds have hashed."""
    large = (path for path, ((_, _, size, *_), _) in store.probe.hashes.items() if size >= BULK_BYTES)
    return any(below(path, graph.root) and not below(path, store.root) for path in large)


def open_store(graph: Graph, options: Options, probe: Probe) -> Store:
    if graph.refusal and not options.plan:
        raise UsageError(graph.refusal)
    store = Store(store_of(graph, options, probe), probe)
    if not options.plan:
        store.open()
    return store


def new_pool(
    nursery: trio.Nursery,
    graph: Graph,
    options: Options,
    store: Store,
    early: list[Spawned],
    detached: bool = False,
) -> Pool:
    new_home = partial(store.new_folder, "-worker")
    pool = Pool(nursery, layout_of(graph, store), new_home, options.jobs, early, detached=detached)
    pool.large_inputs = _has_large_inputs(graph, store)
    return pool


@asynccontextmanager
async def open_sandbox(
    graph: Graph, options: Options, probe: Probe, early: list[Spawned]
) -> AsyncIterator[tuple[Store, Pool]]:
    store = open_store(graph, options, probe)
    with plain_errors(store):
        try:
            with ExitStack() as afterwards:
                async with trio.open_nursery() as nursery:
                    pool = new_pool(nursery, graph, options, store, early)
                    afterwards.callback(pool.close)  # once no task listens to its sockets
                    try:
                        yield store, pool
                    finally:
                        nursery.cancel_scope.cancel()
        finally:
            try:
                store.flush()
            finally:
                store.close()


def layout_of(graph: Graph, store: Store) -> Layout:
    # A path is allowed both as it was named and as it really is.
    named = [os.path.normpath(path) for path in (*graph.host_paths, *graph.host_bin)]
    host_paths = tuple(dict.fromkeys([*named, *map(store.probe.realpath, named)]))
    mount = WORKSPACE if isinstance(graph.delivery, Linked) else graph.root
    return Layout(graph.root, mount, (*ALWAYS_IGNORED, *graph.ignore), store.root, host_paths)


def _remote(
    graph: Graph, options: Options, folders: Folders, checker: Checker, events: Events, warnings: list[str]
) -> AbstractAsyncContextManager[RemoteServices | None]:
    chosen = settings.resolve(options.remote, graph.remote, folders.store.probe)
    if chosen is None or (options.plan and not chosen.cache):
        return nullcontext()
    from hermetic.remote.session import opened

    return opened(chosen, graph, options, folders, checker, events, warnings)


@asynccontextmanager
async def coordinate(
    graph: Graph,
    options: Options,
    store: Store,
    pool: Pool,
    events: Events,
    warnings: list[str],
    reusable: Reusable | None = None,
) -> AsyncIterator[tuple[Coordinator, Delivery]]:
    options = replace(options, keep_going=options.keep_going or graph.keep_going or options.mode == "audit")
    warnings += graph.warnings
    folders = Folders(store)
    in_place, delivery = choose(graph, options, folders, pool, warnings)
    recipes, sources = Recipes(graph, pool.layout, store.probe), Sources(in_place.project, store.probe)
    checker = Checker(in_place, store, recipes, sources, options.recording)
    if reusable:
        folders.ready |= reusable.ready
        checker.host_sets |= reusable.host_sets
    hostsets.refresh(pool, checker)
    recorder = Recorder(graph, folders, checker, pool, warnings)
    runner = partial(Runner, graph, options, folders, checker, pool, recorder, events)
    async with (
        _remote(graph, options, folders, checker, events, warnings) as remote,
        trio.open_nursery() as nursery,
    ):
        yield Coordinator(graph, options, folders, checker, runner, remote, events, nursery), delivery


def build(
    graph: Graph,
    options: Options,
    probe: Probe,
    events: Events,
    early: list[Spawned],
    after: AfterBuild | None = None,
    memory: Memory | None = None,
) -> Report:
    async def main() -> None:
        async with open_sandbox(graph, options, probe, early) as (store, pool):
            reusable = memory.reusable if memory else Reusable()
            if reusable.hits:
                if len(reusable.hits) < reusable.planned and store.writable:
                    pool.expect_job()
                store.resume(hit.tree or "" for hit in reusable.hits.values())
            coordinator = await _drive(graph, options, store, pool, events, report, after, reusable)
            if after is None:  # or later builds would rest on the libfaketime of its reruns
                await hostsets.save(pool, store)
            pool.dismiss()
            _tidy(coordinator, reusable)
            if memory and store.writable:
                memory.leave(coordinator, report)

    with reporting(graph, options) as report:
        run(main)
    return report


@contextmanager
def reporting(graph: Graph, options: Options) -> Iterator[Report]:
    """An interrupted or broken build still gives an account of how far it came."""
    report = account.blank(graph, options)
    try:
        yield report
    except HermeticError as error:
        report.error, report.error_status = str(error), error.status
    except KeyboardInterrupt:
        report.error, report.error_status = "interrupted", Exit.INTERRUPTED


async def build_in(
    graph: Graph,
    options: Options,
    store: Store,
    pool: Pool,
    events: Events,
    report: Report,
    after: AfterBuild | None,
    reusable: Reusable,
) -> Coordinator:
    """Build with a store and a sandbox that are open, and stay so for the next build."""
    coordinator = await _drive(graph, options, store, pool, events, report, after, reusable)
    _tidy(coordinator, reusable)
    return coordinator


async def _drive(
    graph: Graph,
    options: Options,
    store: Store,
    pool: Pool,
    events: Events,
    report: Report,
    after: AfterBuild | None,
    reusable: Reusable,
) -> Coordinator:
    report.requested = selection.requested(graph, options)
    if not report.requested and any(target.test for target in graph.targets.values()):
        report.warnings.append("no target is built by default; `hermetic test` runs the tests")
    graph = selection.with_arguments(graph, report.requested, options.arguments)
    wiring = coordinate(graph, options, store, pool, events, report.warnings, reusable)
    async with wiring as (coordinator, delivery):
        try:
            if not options.plan:
                delivery.prepare()
            await coordinator.build(report.requested, reusable)
            if not options.plan:
                if after:  # it may rerun anything, so it needs the trees below each hit too
                    await coordinator.build(list(coordinator.done))
                _deliver(coordinator, delivery, reusable.hits)
        except BaseException:
            if not options.plan:
                delivery.abandon(report.requested, coordinator.done)
            raise
        finally:
            coordinator.account.fill(report, coordinator.done)
        checker, runner = coordinator.checker, coordinator.runner
        await runner.leftovers.review(coordinator.done, runner.run, report)
        if report.violations and graph.refine:
            traces = {name: _trace_of(each, store) for name, each in coordinator.done.items()}
            report.violations = graph.refine(graph, checker.project, traces, report.violations)
        if options.mode == "audit":
            report.findings += unused_inputs(graph, checker.project, checker.sources, coordinator.done)
        if not options.plan:
            _write_copies(graph, options, report, store)
        if after:
            await after(coordinator, report)
    return coordinator


def _deliver(coordinator: Coordinator, delivery: Delivery, kept: Mapping[str, Resolution]) -> None:
    """The `kept` hits were delivered by an earlier build. Those with a link may have a warning to repeat."""
    folders, store = coordinator.folders, coordinator.folders.store
    resolutions = [
        each
        for name, each in coordinator.done.items()
        if not (each.result or (each.target.in_place and kept.get(name) is each))
    ]
    for resolution in resolutions:
        # Not needed, so not restored; but if it is at hand, say where, and mend it if it was edited.
        if resolution.tree and store.probe.lstat(folders.path(resolution.tree)):
            (folders.materialise if store.writable else folders.find)(resolution.tree)
    delivery.deliver(resolutions)


def _write_copies(graph: Graph, options: Options, report: Report, store: Store) -> None:
    if isinstance(graph.delivery, Linked) and graph.delivery.output_dir:
        from hermetic.checkout import output_dir

        output_dir.write(graph, graph.delivery.output_dir, report, store)
    if options.verbose:
        from hermetic.checkout import build_plan

        build_plan.write(graph, report, store)


def _trace_of(found: Resolution, store: Store) -> Shallow | None:
    return found.trace or (store.trace(Shallow, found.trace_id) if found.trace_id else None)


def _tidy(coordinator: Coordinator, reusable: Reusable) -> None:
    store, resolutions = coordinator.folders.store, coordinator.done.values()
    if store.writable:
        stale = None if coordinator.stopping else {*reusable.ready}
        upkeep.tidy(coordinator.graph, coordinator.folders, coordinator.done, stale)
        coordinator.account.tally(resolutions)
        traces = {resolution.trace_id for resolution in resolutions if resolution.trace_id}
        usage.note(store, snapshot.request_key(coordinator.options), traces)
        bound.enforce(store)
