"""Front ends: each turns one file format into a graph of targets."""

import os
import re
from importlib import import_module
from typing import TYPE_CHECKING

from hermetic import limits
from hermetic.errors import FileError
from hermetic.source import Source, read_text

if TYPE_CHECKING:
    from hermetic.graph import Graph

MANIFEST_NAME = "hermetic.toml"
MAKEFILE_NAMES = ("GNUmakefile", "makefile", "Makefile")  # in the order that make tries them
OBSERVED = ("make", "ninja", "catalyst")  # the formats that a plain tool builds

# The first line that only one format could hold decides: `name = value` is both TOML and ninja.
_TELLTALE = r"""(?mx)
      (?P<alp>      \A \s* \{ )
    | (?<! \$\n ) ^ (?:
          (?P<manifest> [ \t]* \[ )
        | (?P<ninja>    (?:rule|build|pool|default|include|subninja) [ \t]+ [^=\s] )
        | (?P<catalyst> [ \t]* \w+ \| )
        | (?P<make>     [^\s\#=:"'\[]  [^\n=:]* : [^\n=]* \n\t )
    )
"""
_SUFFIXES = {".toml": "manifest", ".ninja": "ninja", ".build": "catalyst", ".json": "alp"}
_MAKEFILE = re.compile(r"(?:GNUm|[Mm])akefile(?:\..*)?|.*\.(?:mk|mak|make)")
_FRONT_ENDS = {"manifest": "hermetic.manifest", "alp": "hermetic.formats.alp"}
_FRONT_ENDS |= dict.fromkeys(OBSERVED, "hermetic.observed.outline")
_GENERATORS = {
    "CMakeLists.txt": "cmake -G Ninja -B build",
    "meson.build": "meson setup build",
}


def _read(source: Source) -> tuple[str, str]:
    """The format and the text."""
    if os.path.basename(source.file) == "chai-mod.toml":
        raise FileError(source.file, None, "has profiles but no targets; see `hermetic profile -f`")
    named_manifest = os.path.basename(source.file) == MANIFEST_NAME
    limit = limits.MANIFEST_BYTES if named_manifest else limits.IMPORTED_FILE_BYTES
    text = read_text(source.probe, source.file, limit)
    front_end = "manifest" if named_manifest else format_of(source.file, text)
    if front_end not in ("manifest", "make") and not text.strip():
        raise FileError(source.file, None, "is empty; generate it again")
    if front_end == "manifest" and len(text) > limits.MANIFEST_BYTES:
        problem = f"is larger than the limit of {limits.MANIFEST_BYTES // limits.MIB} MiB; split it"
        raise FileError(source.file, None, problem)
    return front_end, text


def format_in(source: Source) -> str:
    return "manifest" if os.path.basename(source.file) == MANIFEST_NAME else _read(source)[0]


def load(source: Source) -> "Graph":
    """Read `source.file` with the front end that its content calls for."""
    front_end, text = _read(source)
    graph: Graph = import_module(_FRONT_ENDS[front_end]).load(source, text)
    graph.host_paths = tuple(dict.fromkeys((*graph.host_paths, *source.host_paths)))
    return graph


def format_of(file: str, text: str) -> str:
    """The name of the front end for `text`. The file's suffix counts only where the text is silent."""
    name = os.path.basename(file)
    if configure := _GENERATORS.get(name):
        raise FileError(
            file, None, f"is not a build file yet; run `{configure}`, and pass -f build/build.ninja"
        )
    telltale = re.search(_TELLTALE, text)
    found = telltale and telltale.lastgroup
    # A makefile may start with ninja's `include`, but only a ninja file defines a rule.
    if _MAKEFILE.fullmatch(name) or (found == "ninja" and not name.endswith(".ninja") and "\n\t" in text):
        return "ninja" if re.search(r"(?m)^rule +[\w.-]+ *$", text) else "make"
    if found := found or _SUFFIXES.get(os.path.splitext(name)[1]):
        return found
    known = "a hermetic.toml, a makefile, a build.ninja, a catalyst.build or an alp build plan"
    raise FileError(file, None, f"is in no format that hermetic reads; give -f {known}")
