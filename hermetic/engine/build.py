"""One build from start to end: load, resolve, deliver, account."""

import errno
import os
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager, contextmanager, nullcontext
from dataclasses import replace
from typing import TypeVar

import trio

from hermetic.engine import account, links
from hermetic.engine.coordinator import Coordinator, Warmth
from hermetic.engine.imported import placement
from hermetic.engine.session import Remote, Session, layout_of
from hermetic.engine.unused import unused_inputs
from hermetic.errors import Exit, HermeticError, NoSandboxError, UsageError
from hermetic.graph import Graph
from hermetic.noop import snapshot
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.project import store_of
from hermetic.remote import settings
from hermetic.report import Report
from hermetic.store import usage
from hermetic.store.objects import Store, StoreError
from hermetic.writers.progress import Progress
from sandbox.disk import below
from sandbox.job import UnavailableError
from sandbox.overlay import BULK_BYTES
from sandbox.pool import Pool
from sandbox.spawn import Spawned

_Result = TypeVar("_Result")

# Runs once the targets are resolved and the report is filled. It may add to the report.
Sequel = Callable[[Coordinator, Report], Awaitable[None]]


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
def _plain_errors(store: Store) -> Iterator[None]:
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
    """Going by what earlier builds have hashed."""
    large = (path for path, ((_, _, size, *_), _) in store.probe.hashes.items() if size >= BULK_BYTES)
    return any(below(path, graph.root) and (graph.imported or not below(path, store.root)) for path in large)


@asynccontextmanager
async def open_sandbox(
    graph: Graph, options: Options, probe: Probe, early: list[Spawned]
) -> AsyncIterator[tuple[Store, Pool]]:
    if graph.refusal and not options.plan:
        raise UsageError(graph.refusal)
    store = Store(store_of(graph, options, probe), probe)
    if not options.plan:
        store.open()
    with _plain_errors(store):
        try:
            async with trio.open_nursery() as nursery:
                pool = Pool(nursery, layout_of(graph, store), store.new_folder, options.jobs, early)
                pool.large_inputs = _has_large_inputs(graph, store)
                try:
                    yield store, pool
                finally:
                    nursery.cancel_scope.cancel()
                    pool.close()
        finally:
            try:
                store.flush()
            finally:
                store.close()


def _remote(session: Session) -> AbstractAsyncContextManager[Remote | None]:
    chosen = settings.resolve(session.options.remote, session.graph.remote, session.probe)
    if chosen is None or session.options.plan:
        return nullcontext()
    from hermetic.remote.session import opened

    return opened(chosen, session)


@asynccontextmanager
async def coordinate(
    graph: Graph, options: Options, store: Store, pool: Pool, progress: Progress
) -> AsyncIterator[Coordinator]:
    options = replace(options, keep_going=options.keep_going or graph.keep_going or options.mode == "audit")
    if not options.plan:
        placement.write_artefacts(graph.root, graph.artefacts, store.probe)
    session = Session(graph, options, store, pool, progress)
    async with _remote(session) as session.remote, trio.open_nursery() as nursery:
        yield Coordinator(session, nursery)


def build(
    graph: Graph,
    options: Options,
    probe: Probe,
    progress: Progress,
    early: list[Spawned],
    sequel: Sequel | None = None,
) -> Report:
    """An interrupted or broken build still gives an account of how far it came."""
    report = account.blank(graph, options)

    async def main() -> None:
        async with open_sandbox(graph, options, probe, early) as (store, pool):
            await build_in(graph, options, store, pool, progress, report, sequel)

    try:
        run(main)
    except HermeticError as error:
        report.error, report.error_status = str(error), error.status
    except KeyboardInterrupt:
        report.error, report.error_status = "interrupted", Exit.INTERRUPTED
    return report


async def build_in(
    graph: Graph,
    options: Options,
    store: Store,
    pool: Pool,
    progress: Progress,
    report: Report,
    sequel: Sequel | None = None,
    warmth: Warmth | None = None,
) -> Coordinator:
    report.requested = graph.select(options.targets)
    async with coordinate(graph, options, store, pool, progress) as coordinator:
        session = coordinator.session
        try:
            with _tolerating_read_only(session):
                if not graph.imported and not options.plan:
                    links.prepare(graph, store.probe)
            await coordinator.build(report.requested, warmth)
            if not options.plan:
                if sequel:  # it may rerun anything, so it needs the trees below each hit too
                    await coordinator.build(list(coordinator.done))
                _deliver(coordinator)
        finally:
            account.fill(report, session, coordinator.done)
        if options.mode == "audit":
            report.findings += unused_inputs(session, coordinator.done)
        if not options.plan:
            _write_copies(graph, options, report, store)
        if sequel:
            await sequel(coordinator, report)
    if warmth is None:
        pool.dismiss()
    if store.writable:
        _remember(coordinator, options, report, complete=sequel is None)
    return coordinator


@contextmanager
def _tolerating_read_only(session: Session) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if not os.access(session.graph.root, os.W_OK) or error.errno in (errno.EACCES, errno.EROFS):
            warning = "hermetic-out cannot be written; --json gives the folder of each output"
            session.warnings += [warning] if warning not in session.warnings else []
        else:
            raise


def _deliver(coordinator: Coordinator) -> None:
    session, done = coordinator.session, coordinator.done
    for resolution in done.values():
        # Not needed, so not restored; but if it is at hand, say where, and mend it if it was edited.
        if resolution.tree and session.probe.lstat(session.folders.path(resolution.tree)):
            (session.folders.materialise if session.store.writable else session.folders.find)(resolution.tree)
    if session.steps:
        placement.place(
            session, session.steps, {name: found.tree for name, found in done.items() if found.tree}
        )
    else:
        with _tolerating_read_only(session):
            links.update(session, done.values())


def _write_copies(graph: Graph, options: Options, report: Report, store: Store) -> None:
    if graph.output_dir:
        from hermetic.writers import output_dir

        output_dir.write(graph, report, store)
    if options.verbose:
        from hermetic.writers import build_plan

        build_plan.write(graph, report, store)


def _remember(coordinator: Coordinator, options: Options, report: Report, complete: bool) -> None:
    """Not `complete` if a sequel has done more than a snapshot could replay."""
    session, resolutions = coordinator.session, coordinator.done.values()
    store, key = session.store, snapshot.request_key(options)
    usage.note(store, key, {resolution.trace_id for resolution in resolutions if resolution.trace_id})
    repeatable = all(resolution.deep_id or resolution.target.skip for resolution in resolutions)
    if complete and repeatable and store.probe.steady and not options.no_cache:
        store.flush()
        store.remember(f"noop/{key}", snapshot.take(store.probe, report))
