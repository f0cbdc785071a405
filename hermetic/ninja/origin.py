"""Finds the call in CMakeLists.txt or meson.build that an edge was generated from.

Neither generator says. CMake's file API has no line for a custom command, and answers only if it was
asked before configuring; Meson names only the file. So each call is compared with the edge.
"""

import os
import re
from functools import cached_property, lru_cache

from hermetic import limits
from hermetic.boundary.system import in_toolchain
from hermetic.errors import FileError
from hermetic.ninja import calls
from hermetic.ninja.calls import Call
from hermetic.ninja.conventions import is_custom, is_custom_target
from hermetic.ninja.file.edges import NinjaFile
from hermetic.ninja.file.scope import Edge
from hermetic.probe import Probe
from hermetic.source import read_text
from paths import below

_COMPILING = frozenset(
    ("add_executable", "add_library", "build_target", "executable", "extension_module", "library")
) | {"both_libraries", "shared_library", "shared_module", "static_library"}
_COMMANDING = frozenset(("add_custom_command", "custom_target", "generator", "run_target", "vcs_tag"))
_VARIABLE = re.compile(r"\$\w*\{[^{}]*\}+|\$<.*>|@\w+@")
_DEFINITION = re.compile(r"^[ \t]*(?:function|macro)[ \t]*\(\s*(\w+)", re.MULTILINE | re.IGNORECASE)
_PRIVATE_FOLDER = re.compile(r"(?:(.*)/)?CMakeFiles/([^/]+)\.dir(?:/|$)|(?:(.*)/)?([^/]+)\.p/")
_LIBRARY_SUFFIX = re.compile(r"(?:\.cpython-[^.]+)?\.(?:a|so(?:\.\d+)*)$")


class Origins:
    def __init__(self, file: NinjaFile, probe: Probe) -> None:
        self._file = file
        self._probe = probe
        self._found: dict[object, Call | None] = {}

    @cached_property
    def _scripts(self) -> list[str]:
        read = (self._file.absolute(path) for edge in self._file.regenerators for path in edge.inputs)
        return [path for path in read if path.endswith(("/CMakeLists.txt", ".cmake", "/meson.build"))]

    @cached_property
    def top(self) -> str | None:
        """The project's main CMakeLists.txt or meson.build."""
        return min((path for path in self._scripts if not path.endswith(".cmake")), key=len, default=None)

    def _text(self, path: str) -> str:
        try:
            return read_text(self._probe, path, limits.MANIFEST_BYTES)
        except FileError:
            return ""

    @cached_property
    def _functions(self) -> set[str]:
        return {name.lower() for path in self._scripts for name in _DEFINITION.findall(self._text(path))}

    @cached_property
    def _calls(self) -> list[Call]:
        """Those in the user's own files that could make something."""
        read = calls.in_cmake if self._file.generator == "CMake" else calls.in_meson
        top = os.path.dirname(self.top or "/")
        own = [path for path in self._scripts if below(path, top) or not in_toolchain(path)]
        if top != self._file.folder:
            own = [path for path in own if not below(path, self._file.folder)]
        making = {*_COMPILING, *_COMMANDING, "add_custom_target", *self._functions}
        return [call for path in own for call in read(path, self._text(path)) if call.name in making]

    def target_of(self, edge: Edge) -> tuple[str, str]:
        """The folder and the name of the program or library that a compile or a link belongs to."""
        for path in (self._file.value(edge, "OBJECT_DIR"), edge.name):
            if found := _PRIVATE_FOLDER.match(path):
                return found[1] or found[3] or "", found[2] or found[4]
        return os.path.split(edge.name)

    def call(self, edge: Edge) -> Call | None:
        key = edge if is_custom(edge) else self.target_of(edge)
        if key not in self._found:
            self._found[key] = self._search(edge)
        return self._found[key]

    def _search(self, edge: Edge) -> Call | None:
        file = self._file
        if is_custom_target(file, edge):
            folder, _, name = edge.name.rpartition("CMakeFiles/")
            kinds, names = frozenset(["add_custom_target"]), [name]
        elif is_custom(edge):
            folder = self.target_of(edge)[0]
            kinds, names = _COMMANDING, [os.path.basename(path) for path in edge.explicit_outputs]
        else:
            folder, name = self.target_of(edge)
            kinds, names = _COMPILING, [name]
            if file.generator == "Meson":
                names += [bare := _LIBRARY_SUFFIX.sub("", name), bare.removeprefix("lib")]
        home = os.path.normpath(os.path.join(os.path.dirname(self.top or "/"), folder))
        text = " ".join([file.command(edge), *edge.inputs])

        def score(call: Call) -> float:
            direct = call.name in kinds
            if not direct and call.name not in self._functions:
                return 0
            words = (call.outputs if kinds is _COMMANDING else call.words[:1]) if direct else call.words
            fits = [_fit(word, name) for word in words for name in names]
            fit = max((fit for fit in fits if fit is not None), default=None)
            if fit is None or not (direct or fit):
                return 0
            # A name that is spelled out counts most. Then come the share of the call's words that are
            # in the command, and its folder. A function's caller beats only a call that shows nothing.
            pieces = [piece for word in call.words for piece in _VARIABLE.split(word) if len(piece) > 2]
            pieces = [piece for piece in pieces if not piece.isupper()]
            share = sum(piece in text for piece in pieces) / len(pieces) if pieces else 0
            near = below(home, os.path.dirname(call.file))
            nearness = 0 if near is None else 1 if near else 2
            return (3 + 6 * fit + 4 * share if direct else 3 + fit + share) + nearness

        best = max(self._calls, key=score, default=None)
        return best if best and score(best) else None


def _fit(word: str, name: str) -> float | None:
    """How much of `name` the word spells out, from 0 to 1. None if it cannot stand for that name."""
    first, *others = pieces = _pieces(word)
    if not others:
        return 1 if first == name else None
    fits = name.startswith(first) and name.endswith(others[-1]) and all(piece in name for piece in pieces)
    return min(len("".join(pieces)) / len(name), 1) if fits else None


@lru_cache(maxsize=1 << 16)
def _pieces(word: str) -> list[str]:
    """The literal parts of a path's last name."""
    return _VARIABLE.sub("\0", word).rpartition("/")[2].split("\0")
