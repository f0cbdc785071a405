"""What the commands that only read the graph have in common."""

import json
from collections.abc import Iterable

import click

from hermetic.graph import Graph
from hermetic.report import printable


def show(graph: Graph, lines: Iterable[str]) -> None:
    _warn(graph)
    click.echo("".join(f"{printable(line)}\n" for line in lines), nl=False)


def show_json(graph: Graph, document: dict[str, object]) -> None:
    _warn(graph)
    click.echo(json.dumps(document, indent=2))


def _warn(graph: Graph) -> None:
    for warning in graph.warnings:
        click.echo(f"warning: {printable(warning)}", err=True)
