"""What `init` starts from: a project's folder, and drafts of its targets.

A draft holds only what no run can show. Inputs, outputs and toolchains are learned by running it.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from hermetic import limits
from hermetic.errors import FileError
from hermetic.probe import ALWAYS_IGNORED, Probe
from hermetic.source import read_text
from paths import FILE, Patterns

BUILD, TEST, DEPS, BACKEND = "//build", "//test", "//deps", "//backend"

# For a tool that finds its files by listing, and so would do without a hidden one unnoticed.
EVERYTHING = "."

# Each of these builds is imported as it stands: the files that tell of it, and the command to give.
_IMPORTED = (
    (("build.ninja",), "hermetic build"),
    (("CMakeLists.txt",), "cmake -S . -B build -G Ninja && hermetic build -f build/build.ninja"),
    (("meson.build",), "meson setup build && hermetic build -f build/build.ninja"),
    (("GNUmakefile",), "hermetic build -f GNUmakefile"),
    (("makefile",), "hermetic build -f makefile"),
    (("Makefile",), "hermetic build -f Makefile"),
    (("configure", "Makefile.in"), "./configure && hermetic build -f Makefile"),
    (("configure.ac",), "autoreconf -i && ./configure && hermetic build -f Makefile"),
)
_NOT_SOURCES = Patterns([*ALWAYS_IGNORED, "**/.*", "**/node_modules", "**/site-packages", "vendor"])


@dataclass(frozen=True)
class Draft:
    name: str
    run: str
    inputs: tuple[str, ...] = ()  # where the tool would look for a file that does not exist yet
    outputs: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    test: bool = False
    is_arbitrary: bool = False  # it may write anywhere, so only extra runs can tell what its products are
    env: Mapping[str, str] = field(default_factory=dict)
    lock: tuple[str, ...] = ()  # makes it a download, as do the next three
    pass_env: tuple[str, ...] = ()
    host_paths: tuple[str, ...] = ()
    installed: str = ""  # where the user's own tool has put the same packages, if it has
    fallback: "Draft | None" = None  # what to write if a target among its inputs cannot be built


class Folder:
    """The project to recognise. `notes` gathers what the user should hear about the drafts."""

    def __init__(self, root: str) -> None:
        self.root = root
        self.notes: list[str] = []
        self._probe = Probe()

    def has(self, path: str) -> bool:
        return os.path.exists(f"{self.root}/{path}")

    def present(self, *paths: str) -> tuple[str, ...]:
        return tuple(filter(self.has, paths))

    def files(self, *patterns: str) -> Iterator[str]:
        found = self._probe.find(self.root, Patterns(patterns), _NOT_SOURCES)
        return (path for path, kind in found if kind == FILE)

    def text(self, path: str) -> str:
        return read_text(self._probe, f"{self.root}/{path}", limits.LOCK_BYTES)

    def table(self, file: str, parse: Callable[[str], Any], key: str) -> dict[str, Any] | None:
        """The table under `key` in a file of the project's own tools."""
        try:
            document = parse(self.text(file)) if self.has(file) else {}
        except (ValueError, RecursionError) as error:
            fix = "correct it, or name the build's command with `hermetic init -- CMD`"
            raise FileError(f"{self.root}/{file}", None, f"cannot be parsed: {error}; {fix}") from None
        table = document.get(key) if isinstance(document, dict) else None
        return table if isinstance(table, dict) else None

    @cached_property
    def imported(self) -> tuple[str, str] | None:
        """The file of a build that needs no manifest, and the command that builds it."""
        return next(((files[0], command) for files, command in _IMPORTED if all(map(self.has, files))), None)
