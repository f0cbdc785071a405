import json
from collections import defaultdict
from typing import Any

import click

from hermetic.cli import flags
from hermetic.report import printable, some


@click.command()
@flags.project
@flags.as_json
def stats(as_json: bool, **given: Any) -> None:
    """Show the store's hits, the time saved, its size, and what could not be cached."""
    from hermetic.cli.upkeep import find_store
    from hermetic.store import size, tally

    root = find_store(flags.options_from(**given)).root
    totals, taken, limit = tally.load(root), size.on_disk(root), size.limit()
    by_reason = defaultdict[str, list[str]](list)
    for name, reason in sorted(totals.uncached.items()):
        by_reason[reason].append(name)
    uncached = sorted(by_reason.items(), key=lambda each: -len(each[1]))
    if as_json:
        document = {
            "version": 1,
            "store": root,
            "runs": totals.runs,
            "hits": totals.hits,
            "seconds_run": round(totals.seconds_run, 3),
            "seconds_saved": round(totals.seconds_saved, 3),
            "bytes": taken,
            "max_bytes": limit,
            "uncached": [{"reason": why, "count": len(names), "names": names} for why, names in uncached],
        }
        return click.echo(json.dumps(document, indent=2))
    lines = [
        f"store       {root}",
        f"size        {size.show(taken)} of {size.show(limit)}",
        f"runs        {totals.runs:,}, which took {_duration(totals.seconds_run)}",
        f"hits        {totals.hits:,} ({totals.hits / max(totals.hits + totals.runs, 1):.0%})",
        f"time saved  {_duration(totals.seconds_saved)}",
        f"not cached  {len(totals.uncached):,}",
        *(f"  {len(names):,} because {reason}: {some(names)}" for reason, names in uncached),
    ]
    click.echo("\n".join(map(printable, lines)))


def _duration(seconds: float) -> str:
    if seconds < 120:
        return f"{seconds:.2f} s"
    return f"{seconds / 60:.1f} min" if seconds < 7200 else f"{seconds / 3600:.1f} h"
