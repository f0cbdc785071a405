from dataclasses import replace
from typing import Any

import click

from hermetic.cli import flags, report_files


class _SplitsAtDashes(click.Command):
    """Click drops `--`, which here parts the targets from their arguments."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        end = args.index("--") if "--" in args else len(args)
        ctx.meta["arguments"] = tuple(args[end + 1 :])
        try:
            return super().parse_args(ctx, args[:end])
        except click.NoSuchOption as error:
            from hermetic.selection import ARGUMENTS_HINT

            raise click.UsageError(f"{error.format_message()} ({ARGUMENTS_HINT})", ctx) from None

    def collect_usage_pieces(self, ctx: click.Context) -> list[str]:
        return [*super().collect_usage_pieces(ctx), "[-- ARG...]"]


@click.command(cls=_SplitsAtDashes)
@flags.targets
@flags.building
@report_files.files
def test(**given: Any) -> int:
    """Build the test targets, or those named, and go on after a failure. A passed test is cached.

    Each recipe gets the ARGs as "$@".
    """
    arguments = click.get_current_context().meta["arguments"]
    options = replace(flags.options_from(**given), tests=True, keep_going=True, arguments=arguments)
    if arguments:
        from hermetic import project

        if project.is_observed(options):  # these have no arguments, so the words are goals
            options = replace(options, targets=(*options.targets, *arguments), arguments=())
    return report_files.build_and_report(options, given)
