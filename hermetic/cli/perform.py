"""What `build`, `audit` and `verify` have in common."""

import io
import os
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, redirect_stderr, redirect_stdout
from typing import TYPE_CHECKING

import click

from hermetic.errors import Exit
from hermetic.noop import reply, snapshot
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report
from hermetic.reports.progress import progress

if TYPE_CHECKING:
    from hermetic.build import AfterBuild
    from hermetic.engine.interfaces import Events
    from sandbox import Spawned


@contextmanager
def early_worker(wanted: bool = True) -> Iterator[list["Spawned"]]:
    """A worker that loads on another core while we do. Whoever needs it takes it off the list."""
    from sandbox import spawn_worker

    early = [spawn_worker()] if wanted else []
    try:
        yield early
    finally:
        for worker in early:
            worker.kill()


def perform(options: Options, after: "AfterBuild | None" = None, events: "Events | None" = None) -> Report:
    """One build. With no `events`, its progress is shown on standard error."""
    with nullcontext(events) if events else progress(sys.stderr) as shown:
        if not (after or options.plan) and (report := snapshot.replay(options)):
            _replay_logs(report, shown)
            return report
        with early_worker(not (options.plan or options.require_cached)) as early:
            from hermetic import project

            probe = Probe()
            graph = project.load(options, probe)
            from hermetic.build import build

            report = build(graph, options, probe, shown, early, after)
        if options.plan and not report.error:
            from hermetic.reports import plan

            (sys.stderr if options.as_json else sys.stdout).write(plan.render(graph, report))
        return report


def _replay_logs(report: Report, events: "Events") -> None:
    for target in report.targets:
        if target.log or target.error:
            events.finished(target)


def perform_and(
    options: Options,
    finish: Callable[[Report], int],
    watch: bool,
    after: "AfterBuild | None" = None,
    only_prints: bool = False,
) -> int:
    """`finish` writes a report out and returns the exit status. With `watch` it is called for each build."""
    if watch:
        from hermetic.server.watch import keep_building

        keep_building(options, finish, after)
    status = finish(perform(options, after))
    moved = click.get_current_context().params.get("directory")  # a link in it could lead elsewhere next time
    if only_prints and status in (Exit.OK, Exit.VIOLATIONS) and not (moved or options.plan):
        _prepare_reply(options, finish)
    return status


class _Transcript(io.StringIO):
    def isatty(self) -> bool:
        return os.isatty(2)


def _prepare_reply(options: Options, finish: Callable[[Report], int]) -> None:
    if found := snapshot.find(options):
        with redirect_stdout(_Transcript()) as output, redirect_stderr(_Transcript()) as errors:
            with progress(sys.stderr) as shown:
                _replay_logs(report := found.report(), shown)
            status = finish(report)
        reply.save(found, output.getvalue(), errors.getvalue(), status)
