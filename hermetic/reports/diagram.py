"""A graph of targets as lines of DOT or Mermaid. An arrow points from a target to what it depends on."""

import re
from collections.abc import Mapping, Sequence

from hermetic.report import printable

Edges = Mapping[str, Sequence[str]]


def dot(edges: Edges) -> list[str]:
    lines = ["digraph targets {", "  rankdir=LR;", "  node [shape=box];"]
    lines += (f"  {_dot_name(name)};" for name in edges)
    lines += (f"  {_dot_name(name)} -> {_dot_name(dep)};" for name, deps in edges.items() for dep in deps)
    return [*lines, "}"]


def mermaid(edges: Edges) -> list[str]:
    ids = {name: f"t{index}" for index, name in enumerate(edges)}
    lines = ["flowchart LR"]
    lines += (f'  {ids[name]}["{_mermaid_label(name)}"]' for name in edges)
    lines += (f"  {ids[name]} --> {ids[dep]}" for name, deps in edges.items() for dep in deps)
    return lines


def _dot_name(name: str) -> str:
    escaped = printable(name).replace("\\", "\\\\").replace('"', '\\"').replace("&", "&amp;")
    return f'"{escaped}"'


def _mermaid_label(name: str) -> str:
    """A label is read as HTML and Markdown, so all but plain characters become entities."""
    return re.sub(r"[^\w/:.+\[\] -]", lambda match: f"#{ord(match[0])};", printable(name))
