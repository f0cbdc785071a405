"""`hermetic server`, and the entry point of the server's own process."""

import json
import select
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NoReturn

import click

from hermetic.cli import flags
from hermetic.cli.main import dispatch
from hermetic.errors import HermeticError
from hermetic.report import printable
from hermetic.server import address

if TYPE_CHECKING:
    from hermetic.server.caller import Caller
    from hermetic.server.session import Session

_PATIENCE = 10  # seconds


@click.group()
def server() -> None:
    """The background server of this workspace, which makes the next build quicker."""


@server.command()
@flags.directory
@flags.as_json
def status(as_json: bool, **given: Any) -> None:
    """Say whether a server is running, and what it is doing."""
    found = _ask(address.STATUS, flags.options_from(**given).cwd)
    if as_json:
        click.echo(json.dumps(found or {"pid": None}, indent=2))
    elif found is None:
        click.echo("no server is running")
    else:
        doing = f"running {found['running']}, {found['waiting']} waiting" if found["running"] else "idle"
        click.echo(f"process {found['pid']} serves {printable(found['workspace'])}: {doing}")
        click.echo(f"up for {found['seconds']:,} s; commands so far: {found['commands']:,}")


@server.command()
@flags.directory
def stop(**given: Any) -> None:
    """Stop the server, and any build that it is running."""
    from sandbox import linux

    found = _ask(address.STOP, flags.options_from(**given).cwd)
    if found and found["pid"]:
        with (
            suppress(ProcessLookupError),
            open(linux.open_process(found["pid"]), "rb", buffering=0) as process,
        ):
            if not select.select([process], [], [], _PATIENCE)[0]:
                linux.kill_process(process.fileno())
                select.select([process], [], [], _PATIENCE)
    click.echo(f"stopped the server, process {found['pid']}" if found else "no server is running")


def _ask(question: str, folder: str) -> dict[str, Any] | None:
    path = address.path_of(address.workspace_of(folder))
    if (connection := address.connect(path)) is None:
        return None
    try:
        address.send(connection, question)
        if not select.select([connection], [], [], 3 * _PATIENCE)[0]:
            raise HermeticError(f"the server at {path} does not answer; remove that file to start another")
        answer = address.receive(connection)
    finally:
        connection.close()
    return answer[0] if answer else None


def serve(workspace: str) -> NoReturn:
    from hermetic.server import daemon

    daemon.serve(workspace, _run)


def _run(caller: "Caller", session: "Session") -> int:
    from hermetic.cli import perform

    with perform.served(session, lambda: caller.send(address.BUILT)):
        return dispatch()
