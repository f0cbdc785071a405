"""The `hermetic` command. Each subcommand is a thin module, imported only when it runs."""

import contextlib
import sys
from importlib import import_module

import click

from hermetic import __version__
from hermetic.errors import Exit, HermeticError

COMMANDS = (
    *("build", "audit", "verify", "test", "run", "exec", "explain", "query", "shell"),
    *("init", "targets", "graph", "profile", "doctor", "server", "clean", "gc", "fsck", "stats"),
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        return getattr(import_module(f"{__package__}.{cmd_name}"), cmd_name) if cmd_name in COMMANDS else None


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hermetic")
def commands() -> None:
    """Build in a sandbox that serves only declared inputs, and reports whatever else is reached for."""


def dispatch() -> int:
    """A command returns its exit status, or None for success."""
    try:
        return int(commands.main(prog_name="hermetic", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        return _fail(error.format_message(), Exit.USAGE, shown=True)
    except HermeticError as error:
        return _fail(str(error), error.status)
    except (click.Abort, KeyboardInterrupt):
        return _fail("interrupted", Exit.INTERRUPTED)
    except OSError as error:
        return _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), Exit.FAILED)


def _fail(message: str, status: Exit, shown: bool = False) -> int:
    from hermetic.cli.output import emit, emit_json
    from hermetic.report import Report

    report = Report(error=message, error_status=status)
    if not shown:
        emit(report, as_json=False)
    words = sys.argv[1:]
    if "--json" in (words[: words.index("--")] if "--" in words else words):
        with contextlib.suppress(OSError):  # that may be the very failure
            emit_json(report)
    return status
