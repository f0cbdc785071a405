from dataclasses import replace
from typing import Any

import click

from hermetic.cli import flags, report_files


@click.command()
@flags.targets
@flags.building
@report_files.files
def test(**given: Any) -> int:
    """Build the test targets, or those named, and go on after a failure. A passed test is cached."""
    return report_files.build_and_report(
        replace(flags.options_from(**given), tests=True, keep_going=True), given
    )
