from typing import Any

import click

from hermetic.cli import flags
from hermetic.cli.early import early_worker
from hermetic.cli.output import emit


@click.command()
@flags.target
@flags.project
@flags.mode
def shell(**given: Any) -> int:
    """Open a shell in a target's sandbox. Nothing that it writes is kept."""
    options = flags.options_from(**given)
    with early_worker() as early:
        from hermetic.cli.attached import open_shell

        report, status = open_shell(options, early)
    return emit(report, as_json=False) or status
