from dataclasses import replace
from functools import partial
from typing import Any

import click

from hermetic.cli import flags, report_files
from hermetic.cli.perform import perform_and


@click.command()
@flags.targets
@flags.building
@click.option(
    "--runs", type=click.IntRange(min=1), default=1, metavar="N", help="Reruns of each recipe [default: 1]."
)
@report_files.files
def verify(runs: int, watch: bool, **given: Any) -> int:
    """Run cached recipes again, and check that their outputs are the same."""
    from hermetic.engine.verify.rerun import verify as rerun

    options = flags.options_from(**given)
    options = replace(options, remote=options.remote | {"exec": "none"})  # a farm's run leaves no trace
    if given["baseline"] and not options.recording:  # an excused read must also be served
        options = replace(options, mode="audit")
    after = None if options.plan else partial(rerun, runs=runs)
    written = report_files.Reports(options, given)
    return written.around(lambda: perform_and(options, written.finish, watch, after))
