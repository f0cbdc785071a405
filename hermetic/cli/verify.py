from dataclasses import replace
from functools import partial
from typing import Any

import click

from hermetic.cli import flags, report_files
from hermetic.cli.perform import leave_server
from hermetic.errors import UsageError
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report


@click.command()
@flags.targets
@flags.building
@click.option(
    "--runs", type=click.IntRange(min=1), default=1, metavar="N", help="Reruns of each recipe [default: 1]."
)
@click.option(
    "--changed", "only_changed", is_flag=True, help="Rerun only the results that have not yet passed."
)
@click.option("--strict", is_flag=True, help="Also fail if a result depends on where it is built.")
@report_files.write_baseline
@report_files.files
def verify(runs: int, **given: Any) -> int:
    """Run cached recipes again, and check that their outputs are the same."""
    from hermetic.engine.verify import verify as rerun
    from hermetic.observed import commands

    options = flags.options_from(**given)
    # A farm's run leaves no trace.
    options = replace(options, reruns=runs, remote=options.remote | {"exec": "none"})
    options = replace(options, accepted=report_files.Reports(options, given).accepted())
    after = None if options.plan else partial(rerun, runs=runs)
    if options.plan or options.targets or not commands.were_run(options):
        return report_files.build_and_report(options, given, after)
    leave_server()
    with_commands = partial(commands.verify, options)
    if _has_build_file(options):
        return report_files.build_and_report(options, given, after, with_commands)
    written = report_files.Reports(options, given)
    return written.around(lambda: written.finish(with_commands(Report(options.cwd, format="exec"))))


def _has_build_file(options: Options) -> bool:
    from hermetic import project

    try:
        return bool(project.source_of(options, Probe()))
    except UsageError:
        return False
