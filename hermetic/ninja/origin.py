"""Says what an edge was in CMakeLists.txt or meson.build."""

import os
import re

from hermetic.generators.scripts import Kind, Product
from hermetic.ninja.conventions import is_custom, is_custom_target
from hermetic.ninja.file.edges import NinjaFile
from hermetic.ninja.file.scope import Edge

_PRIVATE_FOLDER = re.compile(r"(?:(.*)/)?CMakeFiles/([^/]+)\.dir(?:/|$)|(?:(.*)/)?([^/]+)\.p/")
_LIBRARY_SUFFIX = re.compile(r"(?:\.cpython-[^.]+)?\.(?:a|so(?:\.\d+)*)$")


def product_of(file: NinjaFile, edge: Edge) -> Product:
    text = " ".join([file.command(edge), *edge.inputs])
    if is_custom_target(file, edge):
        folder, _, name = edge.name.rpartition("CMakeFiles/")
        return Product(Kind.TARGET, folder, (name,), text, os.path.basename(edge.name))
    folder, name = _owner(file, edge)
    if is_custom(edge):
        return Product(Kind.COMMAND, folder, tuple(map(os.path.basename, edge.explicit_outputs)), text)
    bare = _LIBRARY_SUFFIX.sub("", name)
    names = (name, bare, bare.removeprefix("lib")) if file.generator == "Meson" else (name,)
    kind = Kind.LINK if "_LINKER" in edge.rule.name else Kind.COMPILE
    return Product(kind, folder, names, text, name, file.absolute(edge.inputs[0] if edge.inputs else ""))


def _owner(file: NinjaFile, edge: Edge) -> tuple[str, str]:
    """The folder and the name of the program or library that a compile or a link belongs to."""
    for path in (file.value(edge, "OBJECT_DIR"), edge.name):
        if found := _PRIVATE_FOLDER.match(path):
            return found[1] or found[3] or "", found[2] or found[4]
    return os.path.split(edge.name)
