from typing import Any

import click

from hermetic.cli import flags
from hermetic.errors import Exit
from hermetic.report import printable


@click.command()
@click.option("--repair", is_flag=True, help="Remove what is damaged, and restore what can be.")
@flags.project
def fsck(repair: bool, **given: Any) -> int:
    """Check every object in the store against its hash."""
    from hermetic.cli.upkeep import existing_store
    from hermetic.store import fsck

    with existing_store(flags.options_from(**given), write=repair) as store:
        if store is None:
            return Exit.OK
        damage = list(fsck.check(store))
        for path, problem in damage:
            click.echo(printable(f"{path}: {problem}"))
        if damage and repair:
            fsck.repair(store, damage)
    advice = "repaired" if repair else "run `hermetic fsck --repair`"
    click.echo(f"damaged objects: {len(damage)}; {advice}" if damage else "the store is clean")
    return Exit.FAILED if damage and not repair else Exit.OK
