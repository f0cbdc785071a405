from typing import Any

import click

from hermetic.cli import flags, listing
from hermetic.probe import Probe


@click.command()
@flags.targets
@click.option("--format", "language", type=click.Choice(["dot", "mermaid"]), default="dot", show_default=True)
@flags.project
@flags.as_json
def graph(language: str, as_json: bool, **given: Any) -> None:
    """Print the declared dependencies of some targets, or of all."""
    from hermetic import project, selection
    from hermetic.reports import diagram

    options = flags.options_from(**given)
    loaded = project.load(options, Probe())
    # With no names there is no need to walk, so a cycle can be drawn too.
    named = [name for word in options.targets for name in selection.expand(loaded, word, {True, False})]
    names = loaded.closure(loaded.select(named)) if named else loaded.targets
    edges = {name: loaded.targets[name].deps for name in names}
    if as_json:
        listing.show_json(loaded, {"schema": "hermetic.graph/v1", "deps": edges})
    else:
        listing.show(loaded, diagram.dot(edges) if language == "dot" else diagram.mermaid(edges))
