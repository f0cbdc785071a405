import re
from typing import Any

import click

from hermetic.cli import flags

_UNITS = ("", "K", "M", "G", "T")


def _parse_size(_: click.Context, __: click.Parameter, text: str | None) -> int | None:
    if text is None:
        return None
    if match := re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?([KMGT]?)(?:I?B)?", text.upper(), re.ASCII):
        return int(float(match[1]) * 1024 ** _UNITS.index(match[2]))
    raise click.BadParameter(f"{text!r} is not a size; write it as 500M or 10G")


def _show_size(size: int) -> str:
    power = min(max(size.bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    return f"{size / 1024**power:.1f} {_UNITS[power]}iB" if power else f"{size} B"


@click.command()
@click.option(
    "--max-size", metavar="SIZE", callback=_parse_size, help="Evict the least recently used, as 10G."
)
@flags.project
def gc(max_size: int | None, **given: Any) -> None:
    """Remove from the store what no record leads to. Safe beside a running build."""
    from hermetic.cli.upkeep import existing_store
    from hermetic.store.gc import collect

    with existing_store(flags.options_from(**given)) as store:
        if store:
            done = collect(store, max_size)
            click.echo(
                f"{_show_size(done.before)} -> {_show_size(done.after)}; results evicted: {done.evicted}; "
                f"orphaned sandboxes removed: {done.orphans}"
                + (f"; running builds spared: {done.builds}" if done.builds else "")
            )
