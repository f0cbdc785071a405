"""CMake and Meson projects, built through `hermetic-ninja`."""

import os
import re
import shutil
from abc import abstractmethod
from collections.abc import Mapping
from pathlib import Path

from corpus.trial import BIN, Driver, Fault, Project

_NINJA = str(BIN / "hermetic-ninja")
_STATUS = "[step] "


class _Generated(Driver):
    build_file: str
    step: str  # adds a step to the default build: {name} is its output, which {script} writes

    @abstractmethod
    def generate(self, folder: str, ninja: str) -> None: ...

    @abstractmethod
    def compile(self, env: Mapping[str, str]) -> str: ...

    def configure(self) -> None:
        self.generate("_build", _NINJA)

    def build(self) -> int:
        return self.compile({"NINJA_STATUS": _STATUS}).count(_STATUS)

    def _add_step(self, name: str, script: str) -> Path:
        self.append(self.build_file, self.step.format(name=name, script=f"{script} > {name}"))
        return self.checkout / "_build" / name

    def edit_build_file(self) -> Path:
        return self._add_step("corpus_added.txt", "echo added")

    def install(self, destdir: Path) -> None:
        self.run(_NINJA, "-C", "_build", "install", env={"DESTDIR": str(destdir)})

    def audit_flags(self) -> list[str]:
        return ["-C", "_build"]

    def plant(self) -> set[Fault]:
        """A header that is made from a file that it does not declare, and used with no edge to it."""
        self.append("corpus_planted.in", "")
        header = self._add_step("corpus_planted.h", f"cat {self.checkout}/corpus_planted.in")
        self.append(self.project.source, f'#include "{header}"')
        return {("undeclared-read", "corpus_planted.in"), ("missing-edge", "_build/corpus_planted.h")}

    def confirm(self, violation: Mapping[str, str]) -> bool:
        """Asks ninja itself, in a build folder that hermetic has never touched."""
        step, path = (re.sub(r"\b_build\b", "_plain", violation[key]) for key in ("target", "path"))
        file, plain = self.checkout / path, self.checkout / "_plain"
        missing_edge = violation["kind"] == "missing-edge"
        if not plain.exists() or (missing_edge and file.exists()):
            shutil.rmtree(plain, ignore_errors=True)
            self.generate("_plain", "ninja")
        self.run("ninja", "-C", plain, step, statuses=None if missing_edge else (0,))
        if missing_edge:  # ninja ran the step without making the file first
            return not file.exists()
        # An edit of the file leaves the step's output as it was.
        made = (plain / step).stat().st_mtime_ns
        os.utime(file)
        self.run("ninja", "-C", plain, step)
        return violation["kind"] == "undeclared-read" and (plain / step).stat().st_mtime_ns == made


class CMake(_Generated):
    tool = "CMake"
    build_file = "CMakeLists.txt"
    step = (
        "add_custom_command(OUTPUT {name} COMMAND {script})\n"
        "add_custom_target(make_{name} ALL DEPENDS ${{CMAKE_BINARY_DIR}}/{name})"
    )

    def generate(self, folder: str, ninja: str) -> None:
        program = f"-DCMAKE_MAKE_PROGRAM={shutil.which(ninja)}"
        self.run(
            "cmake", "-G", "Ninja", "-B", folder, program, "-DCMAKE_BUILD_TYPE=Debug", *self.project.options
        )

    def compile(self, env: Mapping[str, str]) -> str:
        return self.run("cmake", "--build", "_build", env=env).stdout

    def test(self) -> None:
        self.run(_NINJA, "-C", "_build", *self.project.test or ["test"])


class Meson(_Generated):
    tool = "Meson"
    build_file = "meson.build"
    step = (
        "custom_target('{name}', output: '{name}', command: ['sh', '-c', '{script}'], build_by_default: true)"
    )

    def generate(self, folder: str, ninja: str) -> None:
        options = "--buildtype=debug", "--wrap-mode=nodownload", "-Dwerror=false", *self.project.options
        self.run("meson", "setup", folder, *options, env={"NINJA": ninja})

    def compile(self, env: Mapping[str, str]) -> str:
        return self.run("meson", "compile", "-C", "_build", env={"NINJA": _NINJA, **env}).stdout

    def test(self) -> None:
        self.run("meson", "test", "-C", "_build", *self.project.test, env={"NINJA": _NINJA})


PROJECTS = [
    Project(
        "cjson", CMake, "cJSON_Utils.c", ("-DENABLE_CJSON_UTILS=ON", "-DENABLE_CUSTOM_COMPILER_FLAGS=OFF")
    ),
]
