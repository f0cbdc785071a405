"""Advice for a makefile that CMake, Automake or a configure script wrote, in terms of what the user wrote."""

import os
import re
from functools import cached_property

from hermetic.generators import calls, cmake
from hermetic.generators.scripts import Kind, Product, Scripts
from hermetic.make.database import Entry
from hermetic.make.mending.spelling import Spelling
from hermetic.make.mending.text import Header, Makefile
from hermetic.make.rules import Make, escaped
from hermetic.probe import Probe
from hermetic.steps.step import Step
from paths import below

_CMAKE_RULES = re.compile(r"(?:(.*)/)?CMakeFiles/([^/]+)\.dir/build\.make")
_OBJECTS = (".o", ".lo", ".obj")


def cmake_scripts(folder: str, root: str) -> Scripts:
    listing = Makefile(f"{folder}/CMakeFiles/Makefile.cmake")
    lists = (call.words for call in calls.in_cmake(listing.path, listing.text))
    read = next((words[1:] for words in lists if words[:1] == ["CMAKE_MAKEFILE_DEPENDS"]), [])
    return Scripts(
        "CMake", [os.path.normpath(os.path.join(folder, path)) for path in read], folder, root, Probe()
    )


def cmake_product(make: Make, step: Step) -> Product:
    """CMake gives each of its targets a make and a makefile of its own."""
    name, found = make.names[step][0], _CMAKE_RULES.fullmatch("".join(make.survey.makefiles[:1]))
    folder, owner = (found[1] or "", found[2]) if found else ("", "")
    text = " ".join((step.text, *step.inputs))
    if name.endswith(f"CMakeFiles/{owner}"):
        return Product(Kind.TARGET, folder, (owner,), text, owner)
    if f"CMakeFiles/{owner}.dir/link.txt" in step.text:
        return Product(Kind.LINK, folder, (owner,), text, owner)
    if f"CMakeFiles/{owner}.dir/" in name and name.endswith(_OBJECTS):
        stem = os.path.splitext(os.path.basename(name))[0]
        source = next((path for path in step.inputs if os.path.basename(path) == stem), "")
        return Product(Kind.COMPILE, folder, (owner,), text, owner, source)
    return Product(Kind.COMMAND, folder, (os.path.basename(name),), text, owner)


def cmake_advice(scripts: Scripts, user: Product, path: str, maker: Product | None) -> tuple[str, int, str]:
    call = scripts.call(user)
    file, line = (call.file, call.line) if call else (scripts.top or "", 1)
    return file, line, cmake.read_advice(scripts, user, path, maker)


def template_of(spelling: Spelling) -> str | None:
    """The Makefile.am or Makefile.in behind the main makefile."""
    main, source = next(iter(spelling.files)), spelling.make.real[spelling.values.get("srcdir") or "."]
    names = (
        f"{folder}/{os.path.basename(main)}{suffix}"
        for suffix in (".am", ".in")
        for folder in (source, os.path.dirname(main))
    )
    return next(filter(os.path.isfile, names), None)


class Template:
    def __init__(self, spelling: Spelling, path: str) -> None:
        self._spelling = spelling
        self.path = path
        self._file = Makefile(path)

    @cached_property
    def _source_folders(self) -> dict[str, str]:
        values, real = self._spelling.values, self._spelling.make.real
        return {name: real[values[name]] for name in ("srcdir", "top_srcdir") if values.get(name)}

    def word(self, path: str, is_generated: bool) -> str:
        """A source must be found from any build folder."""
        for name, folder in () if is_generated else self._source_folders.items():
            if rest := below(path, folder):
                return f"$({name})/{escaped(rest)}"
        return self._spelling.word(self._spelling.name_of(path))

    def rule(self, header: Header | None) -> Header | None:
        """The user's own, if the generated one is a copy of it."""
        alike = [each for each in self._file.headers if header and each.targets == header.targets]
        return max(alike, key=lambda each: bool(each.recipe_line), default=None)

    def automake_advice(
        self, target: str, entry: Entry, word: str, is_generated: bool
    ) -> tuple[int, str] | None:
        """For one of Automake's own rules. A rule of the same name in Makefile.am would replace it."""
        if not self._file.path.endswith(".am"):
            return None
        if target.endswith(_OBJECTS):
            source = os.path.basename("".join(entry.prerequisites[:1]))
            return (self.line_of(source), f"add {word} to BUILT_SOURCES") if is_generated else None
        canonical = re.sub(r"[^\w@]", "_", target)
        if f"EXTRA_{canonical}_DEPENDENCIES" in self._spelling.values:
            return self.line_of(
                f"{canonical}_SOURCES", target
            ), f"add {word} to EXTRA_{canonical}_DEPENDENCIES"
        return None

    def line_of(self, *names: str) -> int:
        """The first that has one of the names, outside comments."""
        for name in filter(None, names):
            if found := re.search(rf"(?m)^[^#\n]*(?<![\w.-]){re.escape(name)}(?![\w.-])", self._file.text):
                return self._file.line_at(found.start())
        return 1
