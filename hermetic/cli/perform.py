"""One build, by the quickest way that is open: in a session, from a snapshot, or from the start."""

import gc
import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, redirect_stderr, redirect_stdout
from contextvars import ContextVar
from typing import TYPE_CHECKING, NamedTuple, NoReturn

import click

from hermetic.cli.early import early_worker
from hermetic.cli.lean import load_trio
from hermetic.errors import Exit, HermeticError, NoSandboxError, UsageError
from hermetic.noop import notes, reply, shelf, snapshot
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report
from hermetic.reports.progress import progress
from hermetic.server import NeedsCallerError

if TYPE_CHECKING:
    from hermetic.build import AfterBuild
    from hermetic.engine.interfaces import Events
    from hermetic.graph import Graph
    from hermetic.server.session import Session


class _Server(NamedTuple):
    session: "Session"
    built: Callable[[], None]


_server: ContextVar[_Server | None] = ContextVar("server", default=None)


@contextmanager
def served(session: "Session", built: Callable[[], None]) -> Iterator[None]:
    """Within it, builds use the server's session, and call `built` as they end."""
    token = _server.set(_Server(session, built))
    try:
        yield
    finally:
        _server.reset(token)


def perform(
    options: Options, after: "AfterBuild | None" = None, events: "Callable[[Graph], Events] | None" = None
) -> Report:
    """Progress is shown on standard error, unless `events` is there to hear of it."""
    if _is_observed(options):
        return _observed(options)
    if (server := _server.get()) and not options.plan:
        report = _in_session(server.session, options, _load, after, events)
        server.built()
        return report
    if not (after or options.plan or options.no_cache):
        return _from_snapshot(options, events)
    with early_worker(options) as early, progress(sys.stderr) as shown:
        graph = _load(options, probe := Probe())
        from hermetic.build import build

        report = build(graph, options, probe, events(graph) if events else shown, early, after)
    if options.plan and not (report.error or events):
        _show_plan(options, report, graph.summary)
    return report


def _from_snapshot(options: Options, events: "Callable[[Graph], Events] | None") -> Report:
    """Repeat the last report of this request, or build with as much of its snapshot as still holds."""
    last = snapshot.find(options)
    changed = shelf.changed(last.saved) if last else None
    if last and changed == [] and last.saved["repeats"]:
        notes.mark_used(last.store, last.request)
        return last.report() if events else _show_logs(last.report())
    with early_worker(options) as early, progress(sys.stderr) as shown:
        with _no_garbage():
            from hermetic.resume.graph import load

            graph, saved_graph = load(options, probe := Probe(), last.saved["graph"] if last else b"")
            load_trio()
            from hermetic.build import build
            from hermetic.resume.hits import Carried

            carried = Carried(graph, saved_graph, probe)
            if last and changed is not None:
                carried.take_over(last, changed)
        return build(graph, options, probe, events(graph) if events else shown, early, memory=carried)


@contextmanager
def _no_garbage() -> Iterator[None]:
    """What is made within it lasts as long as the build, so the collector need never walk it."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _show_plan(options: Options, report: Report, summary: tuple[str, ...] = ()) -> None:
    from hermetic.reports import plan

    (sys.stderr if options.as_json else sys.stdout).write(plan.render(summary, report))


def _is_observed(options: Options) -> bool:
    from hermetic import project

    return project.is_observed(options)


def leave_server() -> None:
    """Hands the command back to its caller, for a tool that must be the caller's own descendant."""
    if _server.get():
        raise NeedsCallerError


def _observed(options: Options) -> Report:
    leave_server()
    from hermetic.observed import building

    report, _ = building.perform(options)
    if options.plan and not report.error:
        _show_plan(options, report)
    return report


def _in_session(
    session: "Session",
    options: Options,
    load: "Callable[[Options, Probe], Graph]",
    after: "AfterBuild | None",
    events: "Callable[[Graph], Events] | None" = None,
) -> Report:
    with progress(sys.stderr) as shown:
        report, replayed = session.build(options, load, events or (lambda _: shown), after)
    return _show_logs(report) if replayed and not events else report


def _load(options: Options, probe: Probe) -> "Graph":
    from hermetic import project

    return project.load(options, probe)


def _show_logs(report: Report) -> Report:
    with progress(sys.stderr) as shown:
        for target in report.targets:
            if target.log or target.error:
                shown.finished(target)
    return report


def perform_and(
    options: Options,
    finish: Callable[[Report], int],
    watch: bool,
    after: "AfterBuild | None" = None,
    only_prints: bool = False,
) -> int:
    """`finish` writes a report out and returns the exit status. With `watch` it is called for each build."""
    if watch:
        _watch(options, finish, after)
    status = finish(perform(options, after))
    moved = click.get_current_context().params.get("directory")  # a link in it could lead elsewhere next time
    if only_prints and status in (Exit.OK, Exit.VIOLATIONS) and not (moved or options.plan or _server.get()):
        _prepare_reply(options, finish)
    return status


def _watch(options: Options, finish: Callable[[Report], int], after: "AfterBuild | None") -> NoReturn:
    if options.plan:
        raise UsageError("--plan writes nothing, so there is nothing to --watch; drop one")
    for report in _observed_builds(options) if _is_observed(options) else _sealed_builds(options, after):
        if report.error_status == Exit.INTERRUPTED:
            raise KeyboardInterrupt
        if report.error_status == Exit.NO_SANDBOX:
            raise NoSandboxError(report.error)
        finish(report)
        print("watching for changes; Ctrl-C to stop", file=sys.stderr, flush=True)
    raise AssertionError("the builds never end")


def _sealed_builds(options: Options, after: "AfterBuild | None") -> Iterator[Report]:
    from hermetic.server.session import Session

    with closing(Session()) as session:
        while True:
            try:
                yield _in_session(session, options, _load, after)
            except HermeticError as error:
                yield Report(error=str(error), error_status=error.status)
            session.wait()


def _observed_builds(options: Options) -> Iterator[Report]:
    from hermetic.observed.watching import builds

    return builds(options)


class _Transcript(io.StringIO):
    def isatty(self) -> bool:
        return os.isatty(2)


def _prepare_reply(options: Options, finish: Callable[[Report], int]) -> None:
    if (found := snapshot.find(options)) and found.saved["repeats"]:
        with redirect_stdout(_Transcript()) as output, redirect_stderr(_Transcript()) as errors:
            status = finish(_show_logs(found.report()))
        reply.save(found, output.getvalue(), errors.getvalue(), status)
