"""Recognises a project by its files, and drafts the targets that build and test it.

A draft holds only what no run can show. Inputs, outputs and toolchains are learned by running it.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import tomllib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from hermetic import limits
from hermetic.errors import FileError, UsageError
from hermetic.frontends.reading.source import read_text
from hermetic.probe import ALWAYS_IGNORED, Probe
from paths import FILE, Patterns

BUILD, TEST = "//build", "//test"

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
# The current folder is left out of the search: its build folder would pass for a package.
_FIND_MODULES = "import importlib.util as u, sys; del sys.path[0]; print(*filter(u.find_spec, sys.argv[1:]))"


@dataclass(frozen=True)
class Draft:
    name: str
    run: str
    inputs: tuple[str, ...] = ()  # where the tool would look for a file that does not exist yet
    outputs: tuple[str, ...] = ()
    ignore: tuple[str, ...] = ()
    test: bool = False
    is_arbitrary: bool = False  # it may write anywhere, so only extra runs can tell what its products are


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
        return read_text(self._probe, f"{self.root}/{path}", limits.MANIFEST_BYTES)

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

    def drafts(self) -> list[Draft]:
        recognised = (recognise(self) for recognise in (_cargo, _go, _npm, _python, _java))
        return next(filter(None, recognised), [])


def _cargo(folder: Folder) -> list[Draft]:
    if not folder.has("Cargo.toml"):
        return []
    inputs = ("Cargo.*", "build.rs", "src", "tests", "examples", "benches")
    return [
        Draft(BUILD, "cargo build --offline", inputs),
        Draft(TEST, "cargo test --offline", inputs, test=True),
    ]


def _go(folder: Folder) -> list[Draft]:
    if not folder.has("go.mod"):
        return []
    inputs = ("go.*", "**/*.go")
    sources = folder.files("**/*.go", "!**/*_test.go", "!**/testdata", "!**/_*")
    is_program = any(_is_go_program(folder, path) for path in sources)
    build = "go build" + " -buildvcs=false" * folder.has(".git")  # or each commit would change the program
    run = f"{build} -o /dev/null ./..."
    if is_program:  # given a folder, go builds only the programs and what they import
        run += f' && {build} -o "$HERMETIC_OUT/" ./...'
    return [Draft(BUILD, run, inputs), Draft(TEST, "go test ./...", inputs, test=True)]


def _is_go_program(folder: Folder, path: str) -> bool:
    parts = path.split("/")
    if any(folder.has("/".join([*parts[:count], "go.mod"])) for count in range(1, len(parts))):
        return False  # another module's
    with open(f"{folder.root}/{path}", "rb") as file:
        start = file.read(1 << 14)
    return bool(re.search(rb"(?m)^package main\b", start)) and b"//go:build" not in start


def _npm(folder: Folder) -> list[Draft]:
    scripts = folder.table("package.json", json.loads, "scripts") or {}
    inputs = folder.present("package.json", "node_modules", "src")
    drafts = []
    if "build" in scripts:
        drafts.append(Draft(BUILD, "npm run build", inputs, is_arbitrary=True))
    elif folder.has("tsconfig.json"):
        tsc = (*folder.present("node_modules/.bin/tsc"), "tsc")[0]
        drafts.append(Draft(BUILD, tsc, inputs, is_arbitrary=True))
    if "no test specified" not in str(scripts.get("test", "no test specified")):
        run = " && ".join([*(draft.run for draft in drafts), "npm test"])
        drafts.append(
            Draft(
                TEST, run, (*inputs, *folder.present("test", "tests")), test=True, is_arbitrary=bool(drafts)
            )
        )
    wanted = (folder.table("package.json", json.loads, key) for key in ("dependencies", "devDependencies"))
    if drafts and any(wanted) and not folder.has("node_modules"):
        raise UsageError("there is no node_modules, and a recipe has no network; run `npm install` first")
    return drafts


def _python(folder: Folder) -> list[Draft]:
    system = folder.table("pyproject.toml", tomllib.loads, "build-system")
    is_package = bool(
        system or folder.table("pyproject.toml", tomllib.loads, "project") or folder.has("setup.py")
    )
    places = ("**/",) if is_package else ("", "test/**/", "tests/**/")
    has_tests = any(folder.files(*(place + name for place in places for name in ("test_*.py", "*_test.py"))))
    if not is_package and (folder.imported or not has_tests):
        return []
    own = folder.present(".venv/bin/python", "venv/bin/python")
    python = own[0] if own else "python3"
    backend = str((system or {}).get("build-backend", "setuptools.build_meta"))
    builder = backend.partition(":")[0].partition(".")[0]
    installed = _installed_modules(folder, python, ["pytest", "build", builder])
    inputs = tuple(path.partition("/")[0] for path in own[:1])
    drafts = []
    if is_package and builder in installed:
        drafts.append(_wheel(folder, python, backend, "build" in installed, inputs))
    elif is_package:
        folder.notes.append(f"no target builds a wheel, because {python} cannot import {builder}")
    if has_tests:
        start = "".join(f" -s {name}" for name in folder.present("tests", "test")[:1])
        runner = "pytest" if "pytest" in installed else f"unittest discover{start}"
        drafts.append(Draft(TEST, f"{python} -m {runner}", ("**/*.py", *inputs), test=True))
    if not drafts:
        raise UsageError(f"{python} cannot import {builder}, which builds this project; install it first")
    return drafts


def _wheel(folder: Folder, python: str, backend: str, has_build: bool, inputs: tuple[str, ...]) -> Draft:
    """Calling the backend needs nothing else to be installed, and is much quicker than pip."""
    module, _, inner = backend.partition(":")
    call = f'import {module} as b; b.{inner + "." if inner else ""}build_wheel("dist")'
    direct = f"mkdir -p dist && {python} -c {shlex.quote(call)}"
    run = f"{python} -m build --wheel --no-isolation" if has_build else direct
    # Setuptools packs whatever an earlier build has left in build/lib.
    theirs = ("build/lib*", "build/bdist.*", "build/temp.*", "build/scripts-*")
    holds_more = any(folder.files("build", *(f"!{pattern}" for pattern in theirs)))
    return Draft(BUILD, run, inputs, ("dist/*.whl",), (*(theirs if holds_more else ["build"]), "dist"))


def _installed_modules(folder: Folder, python: str, names: list[str]) -> list[str]:
    program = f"{folder.root}/{python}" if "/" in python else shutil.which(python)
    if not program:
        raise UsageError(f"this is a Python project, but there is no {python} on PATH; install it first")
    command = (program, "-B", "-c", _FIND_MODULES, *filter(str.isidentifier, names))
    return subprocess.run(command, cwd=folder.root, capture_output=True, text=True).stdout.split()


def _java(folder: Folder) -> list[Draft]:
    if folder.has("pom.xml"):
        run, archives = "mvn --offline --quiet -DskipTests package", ("**/target/*.[ejw]ar",)
        build = Draft(BUILD, run, ("pom.xml",), archives, ignore=("**/target",))
        return [build, Draft(TEST, "mvn --offline --quiet test", ("pom.xml",), test=True)]
    if folder.imported or any(folder.files("*.gradle*")) or not any(folder.files("src/**/*.java", "*.java")):
        return []
    sources = "$(find src -name '*.java' | sort)" if any(folder.files("src/**/*.java")) else "*.java"
    return [Draft(BUILD, f"javac -d classes {sources}", outputs=("classes",))]
