"""What the name of a project's file says of it: who wrote it, and which other files are like it."""

import os
import re

from paths import join
from sandbox.rules.leftovers import is_compiled
from sandbox.rules.view import ProjectView

_INSTALLED = frozenset(("node_modules", "site-packages", ".git", ".yarn"))
# A project has one of each, so its suffix says nothing of other files.
_ONE_OF_A_KIND = re.compile(
    r"\..*|[A-Z]{4,}\..*|(Makefile|configure|aclocal|Cargo|go|pyproject|setup|pytest|tox|mypy|pom"
    r"|package|package-lock|tsconfig|CMakeLists|meson|rust-toolchain)\..*"
    r"|config\.(h\.in|log|status|guess|sub)"
)
# What tools write for their own use. Nobody wants it as a build's result.
_SCRATCH_FOLDER = re.compile(r"\.(deps|libs|gradle|tox|[\w.-]*cache)|.*\.(egg-info|cache)|CMakeFiles")
_SCRATCH_FILE = re.compile(
    r".*\.(o|obj|lo|d|Po|Plo|gch|gcno|gcda|pyc|tsbuildinfo|tmp|stamp|trs)|.*~|\.dirstamp|\.coverage|stamp-h\d*"
    r"|config\.(log|status)|test-suite\.log"
)
# Written by autoreconf and configure. A checkout may as well hold them as sources.
_CONFIGURED = re.compile(
    r"Makefile(\.in)?|configure|aclocal\.m4|config\.(h|h\.in|guess|sub)|libtool|ltmain\.sh"
    r"|ar-lib|compile|depcomp|install-sh|missing|test-driver"
)
_LOCK_FILE = re.compile(r".*\.lock|(package|pnpm)-lock\.\w+|go\.sum")
_BUILD_FOLDERS = frozenset(("build", "_build", "dist", "out", "target", "obj", "classes"))


def folders_of(path: str) -> list[str]:
    """The folders that hold `path`, from the top down, without the root."""
    names = path.split("/")
    return ["/".join(names[:count]) for count in range(1, len(names))]


def suffix_of(path: str) -> str:
    """What `path` shares with the other files of its kind, such as ".c"; or "" if it has no kind."""
    name = os.path.basename(path)
    suffix = os.path.splitext(name)[1]
    return "" if _ONE_OF_A_KIND.fullmatch(name) or suffix[1:].isdigit() else suffix


def installed_in(project: ProjectView, path: str) -> str | None:
    """The folder above `path` that a package manager fills, and that is used only as a whole."""
    for folder in folders_of(path):
        marker = join(project.layout.root, f"{folder}/pyvenv.cfg")
        if os.path.basename(folder) in _INSTALLED or project.disk.lstat(marker):
            return None if path.startswith(f"{folder}/.cache/") else folder  # there the build's tools write
    return None


def scratch_folder(path: str) -> str | None:
    """The folder of a tool's own that holds `path`."""
    folders = (each for each in folders_of(path) if _SCRATCH_FOLDER.fullmatch(os.path.basename(each)))
    return next(folders, None)


def build_folder(path: str) -> str | None:
    """The folder above `path` that has the usual name of a place for products."""
    return next((each for each in folders_of(path) if os.path.basename(each) in _BUILD_FOLDERS), None)


def is_scratch(path: str) -> bool:
    return bool(scratch_folder(path) or _SCRATCH_FILE.fullmatch(os.path.basename(path)))


def is_result(path: str) -> bool:
    """Whether someone could want a file that a build wrote at `path`."""
    return not (is_scratch(path) or _CONFIGURED.fullmatch(os.path.basename(path)))


def is_exempt(project: ProjectView, path: str) -> bool:
    """Whether it needs no entry as a product, even if a recipe writes it.

    A tool writes a lock file where there is none, but what that holds is the user's choice of versions.
    """
    is_lock_file = _LOCK_FILE.fullmatch(os.path.basename(path))
    return bool(is_lock_file or project.ignored.matches(path) or installed_in(project, path))


def looks_made(path: str) -> bool:
    """By its name alone."""
    return is_scratch(path) or is_compiled(path, executable=False) or path.endswith(".whl")
