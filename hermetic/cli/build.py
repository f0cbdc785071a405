from functools import partial
from typing import Any

import click

from hermetic.cli import flags
from hermetic.cli.output import emit
from hermetic.cli.perform import perform_and


@click.command()
@flags.targets
@flags.building
def build(as_json: bool, watch: bool, **given: Any) -> int:
    """Build targets, reusing every result that still holds."""
    return perform_and(flags.options_from(**given), partial(emit, as_json=as_json), watch, only_prints=True)
