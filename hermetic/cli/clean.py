from typing import Any

import click

from hermetic.cli import flags


@click.command()
@flags.project
def clean(**given: Any) -> None:
    """Remove hermetic-out and the tool caches. Results stay in the store."""
    from hermetic import project
    from hermetic.checkout import links, upkeep
    from hermetic.probe import Probe
    from hermetic.report import printable
    from hermetic.store import toolcaches

    options, probe = flags.options_from(**given), Probe()
    root, store = project.locate(options, probe)
    for path in links.clean(root, probe):
        click.echo(f"warning: {printable(path)} was not put there by hermetic, so it was left", err=True)
    upkeep.drop_unlinked(root, store, probe)
    caches = toolcaches.stored(store, root)
    if busy := len(caches) - sum(map(toolcaches.remove, caches)):
        click.echo(f"warning: tool caches that a running build is using were left: {busy}", err=True)
