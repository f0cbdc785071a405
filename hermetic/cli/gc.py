from typing import Any

import click

from hermetic.cli import flags


@click.command()
@click.option("--max-size", metavar="SIZE", help="Evict down to this size, as 10G; current outputs go last.")
@flags.project
def gc(max_size: str | None, **given: Any) -> None:
    """Remove from the store what no record leads to. Safe beside a running build."""
    from hermetic.cli.upkeep import existing_store
    from hermetic.store import size
    from hermetic.store.gc import collect

    limit = size.limit() if max_size is None else size.parse(max_size, "--max-size")
    with existing_store(flags.options_from(**given)) as store:
        if store:
            done = collect(store, limit, evicts_outputs=max_size is not None)
            click.echo(
                f"{size.show(done.before)} -> {size.show(done.after)}; results evicted: {done.evicted}; "
                f"orphaned sandboxes removed: {done.orphans}"
                + (f"; running builds spared: {done.builds}" if done.builds else "")
            )
