import json
import os
import sys
from typing import TYPE_CHECKING, Any

import click

from hermetic.cli import flags
from hermetic.errors import HermeticError
from hermetic.options import Options
from hermetic.report import printable, some

if TYPE_CHECKING:
    from hermetic.query import Traces


@click.group()
def query() -> None:
    """Ask the traces what went into a target, or what a file goes into. Runs and writes nothing."""


@query.command()
@flags.target
@flags.project
@flags.as_json
def reads(as_json: bool, **given: Any) -> None:
    """List every file that went into TARGET, through its dependencies too."""
    traces = _load(flags.options_from(**given))
    files, untraced = traces.reads(), traces.untraced(traces.below(traces.requested))
    if untraced and not files:
        raise HermeticError(f"there is no trace of {some(untraced)}; build it first")
    _warn_of(untraced)
    rows = [{"path": path, "hash": digest} for path, digest in files]
    _show({"schema": "hermetic.reads/v1", "files": rows} if as_json else [path for path, _ in files])


@query.command()
@click.argument("path", type=click.Path())
@flags.project
@flags.as_json
def users(path: str, as_json: bool, **given: Any) -> None:
    """List the targets that an edit to PATH, or to a file in that folder, would rebuild."""
    options = flags.options_from(**given)
    traces, file = _load(options), os.path.normpath(os.path.join(options.cwd, path))
    _warn_of(traces.untraced(traces.steps))
    names = traces.users({file, os.path.realpath(file)})
    if not (names or os.path.lexists(file)):
        click.echo(f"warning: there is no {printable(file)}", err=True)
    _show({"schema": "hermetic.users/v1", "targets": names} if as_json else names)


def _load(options: Options) -> "Traces":
    from hermetic import project

    if project.is_observed(options):
        from hermetic.query import observed

        return observed.load(options)
    from hermetic.query import sealed
    from hermetic.reports.progress import progress

    with progress(sys.stderr) as shown:
        return sealed.load(options, shown)


def _warn_of(untraced: list[str]) -> None:
    if untraced:
        problem = f"there is no trace of {some(untraced)}, so the answer may be short"
        click.echo(f"warning: {printable(problem)}", err=True)


def _show(answer: dict[str, object] | list[str]) -> None:
    lines = [json.dumps(answer, indent=2)] if isinstance(answer, dict) else map(printable, answer)
    click.echo("".join(f"{line}\n" for line in lines), nl=False)
