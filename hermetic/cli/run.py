from typing import Any

import click

from hermetic.cli import flags
from hermetic.cli.output import emit
from hermetic.cli.perform import early_worker


@click.command(context_settings={"allow_interspersed_args": False})
@click.option("-i", "--input", "inputs", metavar="PATTERN", multiple=True, help="Show these files.")
@flags.host
@flags.mode
@flags.directory
@flags.store
@flags.as_json
@click.argument("command", metavar="-- CMD...", nargs=-1, required=True, type=click.UNPROCESSED)
def run(inputs: tuple[str, ...], command: tuple[str, ...], as_json: bool, **given: Any) -> int:
    """Run one command in the sandbox, with no manifest. The current folder is the workspace."""
    options = flags.options_from(**given)
    with early_worker() as early:
        from hermetic.cli.attached import run_command

        return emit(run_command(command, inputs, options, early, as_json), as_json)
