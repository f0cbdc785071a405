from dataclasses import replace
from functools import partial
from typing import Any

import click

from hermetic.cli import flags, report_files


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

    options = flags.options_from(**given)
    # A farm's run leaves no trace.
    options = replace(options, reruns=runs, remote=options.remote | {"exec": "none"})
    return report_files.build_and_report(options, given, None if options.plan else partial(rerun, runs=runs))
