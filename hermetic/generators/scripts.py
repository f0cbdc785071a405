"""Finds the call in CMakeLists.txt or meson.build that a step was generated from.

Neither generator says. CMake's file API has no line for a custom command, and answers only if it was
asked before configuring; Meson names only the file. So each call is compared with the step.
"""

import os
import re
from enum import Enum, auto
from functools import cached_property, lru_cache
from typing import NamedTuple

from hermetic import limits
from hermetic.boundary.system import in_toolchain
from hermetic.errors import FileError
from hermetic.generators import calls
from hermetic.generators.calls import Call
from hermetic.probe import Probe
from hermetic.source import read_text
from paths import below

COMPILED = re.compile(r"\.(?:c|cc|cpp|cxx|m|mm|s|asm|cu|f|f\d\d|o|a|so)$", re.IGNORECASE)

_COMPILING = frozenset(
    ("add_executable", "add_library", "build_target", "executable", "extension_module", "library")
) | {"both_libraries", "shared_library", "shared_module", "static_library"}
_COMMANDING = frozenset(("add_custom_command", "custom_target", "generator", "run_target", "vcs_tag"))
_VARIABLE = re.compile(r"\$\w*\{[^{}]*\}+|\$<.*>|@\w+@")
_DEFINITION = re.compile(r"^[ \t]*(?:function|macro)[ \t]*\(\s*(\w+)", re.MULTILINE | re.IGNORECASE)


class Kind(Enum):
    COMPILE = auto()
    LINK = auto()
    COMMAND = auto()  # the user's own, which makes files
    TARGET = auto()  # CMake's add_custom_target


class Product(NamedTuple):
    """A step, in its generator's terms."""

    kind: Kind
    folder: str  # below the build folder
    names: tuple[str, ...]  # that its call may spell out
    text: str  # its command and inputs
    owner: str = ""  # the generator's target that it is part of, if that is known
    source: str = ""  # of a compile


class Scripts:
    def __init__(self, generator: str, read: list[str], build_folder: str, root: str, probe: Probe) -> None:
        """`read` are the files whose change has the generator run again."""
        self.build_folder = build_folder
        self._generator = generator
        self._scripts = [
            path for path in read if path.endswith(("/CMakeLists.txt", ".cmake", "/meson.build"))
        ]
        self._root = root
        self._probe = probe
        self._found: dict[object, Call | None] = {}

    def place(self, file: str, line: int) -> str:
        return f"{(self._root != '/' and below(file, self._root)) or file}:{line}"

    def at(self, call: Call | None) -> str:
        return f" at {self.place(call.file, call.line)}" if call else ""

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
        read = calls.in_cmake if self._generator == "CMake" else calls.in_meson
        top = os.path.dirname(self.top or "/")
        own = [path for path in self._scripts if below(path, top) or not in_toolchain(path)]
        if top != self.build_folder:
            own = [path for path in own if not below(path, self.build_folder)]
        making = {*_COMPILING, *_COMMANDING, "add_custom_target", *self._functions}
        found = (call for path in own for call in read(path, self._text(path)))
        return [call for call in found if call.name in making or call.outputs]

    def call(self, product: Product) -> Call | None:
        key = product if product.kind in (Kind.COMMAND, Kind.TARGET) else (product.folder, product.names)
        if key not in self._found:
            self._found[key] = self._search(product)
        return self._found[key]

    def _search(self, product: Product) -> Call | None:
        names, text = product.names, product.text
        kinds = {Kind.TARGET: frozenset(["add_custom_target"]), Kind.COMMAND: _COMMANDING}.get(
            product.kind, _COMPILING
        )
        home = os.path.normpath(os.path.join(os.path.dirname(self.top or "/"), product.folder))

        def score(call: Call) -> float:
            # A function of a Meson module, such as i18n.merge_file, also names its output.
            is_module = self._generator == "Meson" and kinds is _COMMANDING and bool(call.outputs)
            direct = call.name in kinds or is_module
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
