from typing import Any, NoReturn

import click

from hermetic.cli import flags


@click.command(context_settings={"allow_interspersed_args": False})
@flags.directory
@click.option(
    "--root", metavar="DIR", type=click.Path(), help="The project's root [default: git's top folder]."
)
@click.option("--pass-env", metavar="NAME", multiple=True, help="Make the result rest on this variable too.")
@flags.store
@click.option("--no-cache", is_flag=True, help="Run it, whatever is stored.")
@click.option("--require-cached", is_flag=True, help="Fail rather than run it.")
@flags.remote_cache
@click.option("--remote-upload", type=click.Choice(["none", "clean", "verified"]), help="What to publish.")
@click.argument("command", metavar="-- CMD...", nargs=-1, required=True, type=click.UNPROCESSED)
def exec(command: tuple[str, ...], **given: Any) -> NoReturn:
    """Run a command on the real files, or replay its files and output from the cache."""
    from hermetic.observed import commands
    from hermetic.steps import launch

    launch.end_as(commands.run(flags.options_from(**given), command))
