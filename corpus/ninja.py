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
_SUFFIXES = "/usr/share/publicsuffix"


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


def _ctest(*words: str) -> str:
    return f"-DCMAKE_CTEST_ARGUMENTS={';'.join(words)}"


def _off(*features: str) -> tuple[str, ...]:
    return tuple(f"-D{feature}=false" for feature in features)


# Options and changes keep each build small, and leave out what needs the network or minutes of tests.
PROJECTS = [
    Project(
        "cjson", CMake, "cJSON_Utils.c", ("-DENABLE_CJSON_UTILS=ON", *_off("ENABLE_CUSTOM_COMPILER_FLAGS"))
    ),
    Project("cmark", CMake, "src/main.c", (_ctest("-R", "api_test"),)),
    Project(
        "jansson",
        CMake,
        "src/version.c",
        (*_off("JANSSON_BUILD_DOCS", "JANSSON_EXAMPLES"), _ctest("-R", "^test_")),
    ),
    Project("json-c", CMake, "json_visit.c", (*_off("BUILD_STATIC_LIBS"), _ctest("-R", "test_parse"))),
    Project(
        "lapack",
        CMake,
        "BLAS/SRC/dsdot.f",
        (
            *_off("BUILD_SINGLE", "BUILD_COMPLEX", "BUILD_COMPLEX16"),
            "-DBUILD_TESTING=ON",
            _ctest("-R", "xblat1d"),
        ),
        changes={
            "CMakeLists.txt": ("add_subdirectory(TESTING)", ""),
            "CTestCustom.cmake.in": ("if(PYTHON_EXECUTABLE)", "if(FALSE)"),
        },
    ),
    Project("libogg", CMake, "src/framing.c", ("-DBUILD_TESTING=ON",)),
    Project("libyaml", CMake, "src/dumper.c"),
    Project(
        "utf8proc",
        CMake,
        "utf8proc.c",
        ("-DUTF8PROC_ENABLE_TESTING=ON", _ctest("-R", "test[cmv]")),
        changes={"CMakeLists.txt": ("file(DOWNLOAD", "# file(DOWNLOAD")},
    ),
    Project("yajl", CMake, "src/yajl_version.c"),
    Project(
        "fribidi",
        Meson,
        "lib/fribidi-run.c",
        _off("docs"),
        ("CapRTL_implicit", "UTF-8_persian"),
        generates_code=True,
    ),
    Project(
        "libpsl",
        Meson,
        "tools/psl.c",
        ("-Druntime=no", f"-Dpsl_file={_SUFFIXES}/public_suffix_list.dat"),
        ("test-is-public-builtin",),
        generates_code=True,
    ),
    Project(
        "libxkbcommon",
        Meson,
        "src/atom.c",
        _off("enable-x11", "enable-docs", "enable-wayland", "enable-xkbregistry", "enable-tools"),
        ("keysym", "stringcomp", "utf8"),
        generates_code=True,
    ),
    Project("serd", Meson, "src/base64.c", ("-Ddocs=disabled",), ("--suite", "unit")),
    Project("tinyxml2", Meson, "tinyxml2.cpp"),
    Project(
        "wayland",
        Meson,
        "cursor/os-compatibility.c",
        _off("documentation", "dtd_validation"),
        ("array-test", "list-test", "scanner-test"),
        generates_code=True,
    ),
]
