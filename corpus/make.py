"""Projects with makefiles: written by hand, by the autotools and by CMake."""

import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path

from corpus.trial import BIN, Driver, Fault, Project


class ByHand(Driver):
    """A project's `options` are its goals and variables, and its `test` is goals or else a ./program."""

    tool = "make"
    build_folder = "."
    build_file = "Makefile"
    step = "{name}:\n\t{script}"
    prefixes: tuple[str, ...] = ("DESTDIR", "PREFIX", "INSTALL_TOP")  # a makefile may know only one of them

    def generate(self, checkout: Path) -> None:
        """Writes the makefile."""

    def words(self) -> tuple[str, ...]:
        return self.project.options

    def configure(self) -> None:
        shutil.copytree(self.checkout, self.folder / "pristine", symlinks=True)
        self.generate(self.checkout)
        self._added: list[str] = []
        self._rebuilt: dict[str, set[Path]] = {}

    def audit_flags(self) -> list[str]:
        return ["-C", self.build_folder, "-j2", *self.words(), *self._added]

    def _hermetic(self, *words: str) -> int:
        done = self.run(BIN / "hermetic", "build", "--json", "--mode", "record", *self.audit_flags(), *words)
        return sum(target["status"] == "ran" for target in json.loads(done.stdout)["targets"])

    def build(self) -> int:
        return self._hermetic()

    def _add_step(self, name: str, script: str) -> Path:
        file = self.build_file if (self.checkout / self.build_file).exists() else self.build_file.lower()
        self.append(file, self.step.format(name=name, script=f"{script} > {name}"))
        self._added += [name] if self.step.startswith("{name}:") else []
        return self.checkout / self.build_folder / name

    def edit_build_file(self) -> Path:
        return self._add_step("corpus_added.txt", "echo added")

    def test(self) -> None:
        if self.project.test[0].startswith("./"):
            self.run(*self.project.test)
        else:
            self._hermetic(*self.project.test)

    def install(self, destdir: Path) -> None:
        self._hermetic("install", *(f"{name}={destdir}" for name in self.prefixes))

    def plant(self) -> set[Fault]:
        """A header that is made from a file that it does not declare, and used with no edge to it."""
        self.append("corpus_planted.in", "")
        header = self._add_step("corpus_planted.h", f"cat {self.checkout}/corpus_planted.in")
        self.append(self.project.source, f'#include "{header}"')
        made = os.path.relpath(header, self.checkout)
        return {("undeclared-read", "corpus_planted.in"), ("missing-edge", made)}

    def _plain(self, name: str) -> Path:
        """A configured copy that hermetic has never touched."""
        shutil.rmtree(copy := self.folder / name, ignore_errors=True)
        shutil.copytree(self.folder / "pristine", copy, symlinks=True)
        self.generate(copy)
        return copy

    def confirm(self, violation: Mapping[str, str]) -> bool:
        path, target = violation["path"], Path(self.build_folder, violation["target"])
        if violation["kind"] == "missing-edge":  # make comes to the rule without making the file first
            plain = self._plain("clean")
            variables = (word for word in self.words() if "=" in word)
            self.run("make", "-C", plain / target.parent, target.name, *variables, statuses=None)
            return not (plain / path).exists()
        plain = self.folder / "plain"
        make = "make", "-C", plain / self.build_folder, *self.words()
        if not self._rebuilt:
            self._plain("plain")
            self.run(*make)
        if path not in self._rebuilt:  # an edit of the file leaves the rule's target as it was
            os.utime(plain / path)
            edited = (plain / path).stat().st_mtime_ns
            self.run(*make)
            self._rebuilt[path] = {file for file in plain.rglob("*") if file.lstat().st_mtime_ns >= edited}
        is_stale = (plain / target).exists() and plain / target not in self._rebuilt[path]
        return violation["kind"] == "undeclared-read" and is_stale


class Autoconf(ByHand):
    """A project's `options` are for configure."""

    tool = "autoconf"
    prefixes = ("DESTDIR",)

    def generate(self, checkout: Path) -> None:
        self.run("./configure", "--quiet", "CFLAGS=-O0", *self.project.options, cwd=checkout)

    def words(self) -> tuple[str, ...]:
        return ("all",)


class Automake(Autoconf):
    tool = "automake"
    build_file = "Makefile.in"  # so that make remakes its makefile


class CMake(Autoconf):
    tool = "CMake"
    build_folder = "_build"
    build_file = "CMakeLists.txt"
    step = (
        "add_custom_command(OUTPUT {name} COMMAND {script})\n"
        "add_custom_target(make_{name} ALL DEPENDS ${{CMAKE_BINARY_DIR}}/{name})"
    )

    def generate(self, checkout: Path) -> None:
        self.run("cmake", "-G", "Unix Makefiles", "-B", "_build", *self.project.options, cwd=checkout)


PROJECTS = [
    Project("bzip2", ByHand, "huffman.c", ("bzip2", "bzip2recover", "CFLAGS=-O0"), ("test",)),
    Project("cjson", ByHand, "cJSON_Utils.c", ("all",), ("test",)),
    Project("figlet", ByHand, "crc.c", ("all", "CFLAGS=-O0"), ("check",)),
    Project(
        "http-parser",
        ByHand,
        "http_parser.c",
        ("library", "url_parser", "CFLAGS_FAST_EXTRA=-O0"),
        ("./url_parser", "get", "/path"),
    ),
    Project("lua5.4", ByHand, "src/lzio.c", ("linux", "MYCFLAGS=-O0"), ("test",)),
    Project("tree", ByHand, "hash.c", ("all", "CFLAGS=-O0"), ("./tree", "doc")),
    Project("byacc", Autoconf, "warshall.c", test=("./yacc", "-o", "calc.out", "test/calc.y")),
    Project("mawk", Autoconf, "zmalloc.c", test=("mawk_test",), generates_code=True),
    Project("dash", Automake, "src/alias.c", test=("./src/dash", "-c", "true"), generates_code=True),
    Project("libogg", Automake, "src/bitwise.c", test=("check",)),
    Project("libyaml", CMake, "src/writer.c", test=("test",)),
]
