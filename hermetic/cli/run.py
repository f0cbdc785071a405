import shutil
from typing import Any

import click

from hermetic.cli import flags
from hermetic.cli.early import early_worker
from hermetic.cli.output import emit
from hermetic.errors import HermeticError, UsageError

_FOR_TARGETS = ("file", "root", "config", "profile", "pass_env", "jobs")


class _KeepsWords(click.Command):
    """Click drops `--`, which here tells a command from a target."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        ctx.meta["words"] = list(args)
        return super().parse_args(ctx, args)


@click.command(cls=_KeepsWords, context_settings={"allow_interspersed_args": False})
@click.option("-i", "--input", "inputs", metavar="PATTERN", multiple=True, help="Show these files to CMD.")
@flags.project
@flags.jobs
@flags.mode
@flags.as_json
@click.argument(
    "command",
    metavar="TARGET [-- ARG...] | -- CMD...",
    nargs=-1,
    required=True,
    type=click.UNPROCESSED,
    shell_complete=flags.complete_targets,
)
def run(inputs: tuple[str, ...], command: tuple[str, ...], as_json: bool, **given: Any) -> int:
    """Build a target and start its program, outside the sandbox.

    Or run one command in the sandbox, with no manifest and the current folder as the workspace.
    """
    words = click.get_current_context().meta["words"]
    if "--" not in words[: -len(command)] and not inputs and _is_target(command[0], given):
        from hermetic.cli.program import run_target

        return int(run_target.main(words, "hermetic run", standalone_mode=False))
    if name := next((name for name in _FOR_TARGETS if given[name]), None):
        raise UsageError(f"--{name.replace('_', '-')} goes with a target, not with a command; drop it")
    options = flags.options_from(**given)
    with early_worker() as early:
        from hermetic.cli.attached import run_command

        return emit(run_command(command, inputs, options, early, as_json), as_json)


def _is_target(word: str, given: dict[str, Any]) -> bool:
    """A word that names a program stays a command."""
    if shutil.which(word) and not given["file"]:
        return False
    if word.startswith("//") or given["file"]:
        return True
    from hermetic import project
    from hermetic.probe import Probe

    try:
        return not {word, f"//{word}"}.isdisjoint(project.load(flags.options_from(**given), Probe()).targets)
    except HermeticError:
        return False
