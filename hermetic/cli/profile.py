from typing import Any

import click

from hermetic.cli import flags, listing
from hermetic.errors import UsageError
from hermetic.graph import Module
from hermetic.probe import Probe


@click.command()
@flags.project
@flags.as_json
def profile(as_json: bool, **given: Any) -> None:
    """Show the profile that each module gets. -f also takes a chai-mod.toml."""
    from hermetic import frontends, limits, project
    from hermetic.manifest import chai
    from hermetic.source import read_text

    source = project.source_of(flags.options_from(**given), Probe())
    text = read_text(source.probe, source.file, limits.MANIFEST_BYTES)
    graph = chai.load(source, text) if chai.recognises(source.file, text) else frontends.load(source)
    if not graph.modules:
        raise UsageError(f"{graph.file} has no profiles; only hermetic.toml and chai-mod.toml do")
    if as_json:
        rows = [
            {
                "name": each.name,
                "version": each.version,
                "folder": each.folder or ".",
                "profile": each.profile,
            }
            for each in graph.modules
        ]
        listing.show_json(graph, {"schema": "hermetic.profiles/v1", "modules": rows})
    else:
        listing.show(graph, map(_describe, graph.modules))


def _describe(module: Module) -> str:
    given, subject = module.profile, f"{module.name} ({module.folder or '.'})"
    if given is None:
        return f"{subject}: no profile"
    name = f"{given['name']}, taken from the base" if given["elided"] else given["name"]
    platform, mode = f"{given['target-os']}/{given['target-arch']}", "debug" if given["debug"] else "release"
    return f"{subject}: {name} ({platform}, {mode}, {given['format']} in {given['output-dir']})"
