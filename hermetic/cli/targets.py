from typing import Any

import click

from hermetic.cli import flags, listing
from hermetic.probe import Probe


@click.command()
@flags.project
@flags.as_json
def targets(as_json: bool, **given: Any) -> None:
    """List the targets. With --json, also each run of a foreach, and where all are defined."""
    from hermetic import project

    graph = project.load(flags.options_from(**given), Probe())
    if not as_json:
        return listing.show(graph, (name for name, target in graph.targets.items() if not target.group))
    default = set(graph.default)
    rows = [
        {
            "name": name,
            "file": target.file,
            "line": target.line,
            "deps": target.deps,
            "group": target.group,
            "default": name in default,
        }
        for name, target in graph.targets.items()
    ]
    return listing.show_json(graph, {"schema": "hermetic.targets/v1", "targets": rows})
