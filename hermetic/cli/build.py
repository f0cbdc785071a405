from typing import Any

import click

from hermetic.cli import flags, report_files


@click.command()
@flags.targets
@flags.building
@report_files.files
def build(**given: Any) -> int:
    """Build targets, reusing every result that still holds."""
    return report_files.build_and_report(flags.options_from(**given), given)
