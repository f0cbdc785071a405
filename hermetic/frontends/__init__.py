"""Front ends: each turns one file format into a graph of targets."""

import os
import re
from importlib import import_module

from hermetic import limits
from hermetic.errors import FileError
from hermetic.frontends.reading.source import Source, read_text
from hermetic.graph import Graph

MANIFEST_NAME = "hermetic.toml"

# The first line that only one format could hold decides: `name = value` is both TOML and ninja.
_TELLTALE = r"""(?mx)
      (?P<alp>      \A \s* \{ )
    | (?<! \$\n ) ^ (?:
          (?P<manifest> [ \t]* \[ )
        | (?P<ninja>    (?:rule|build|pool|default|include|subninja) [ \t]+ [^=\s] )
        | (?P<catalyst> [ \t]* \w+ \| )
    )
"""
_SUFFIXES = {".ninja": "ninja", ".build": "catalyst", ".json": "alp"}


def load(source: Source) -> Graph:
    """Read `source.file` with the front end that its content calls for."""
    if os.path.basename(source.file) == "chai-mod.toml":
        raise FileError(source.file, None, "has profiles but no targets; see `hermetic profile -f`")
    named_manifest = os.path.basename(source.file) == MANIFEST_NAME
    limit = limits.MANIFEST_BYTES if named_manifest else limits.IMPORTED_FILE_BYTES
    text = read_text(source.probe, source.file, limit)
    front_end = "manifest" if named_manifest else format_of(source.file, text)
    if front_end != "manifest" and not text.strip():
        raise FileError(source.file, None, "is empty; generate it again")
    if front_end == "manifest" and len(text) > limits.MANIFEST_BYTES:
        problem = f"is larger than the limit of {limits.MANIFEST_BYTES // limits.MIB} MiB; split it"
        raise FileError(source.file, None, problem)
    graph: Graph = import_module(f"{__name__}.{front_end}").load(source, text)
    graph.host_paths = tuple(dict.fromkeys((*graph.host_paths, *source.host_paths)))
    return graph


def format_of(file: str, text: str) -> str:
    """The name of the front end for `text`. The file's suffix counts only where the text is silent."""
    telltale = re.search(_TELLTALE, text)
    return (telltale and telltale.lastgroup) or _SUFFIXES.get(os.path.splitext(file)[1], "manifest")
