"""What makefiles mean by custom: which rules run plain, and which files their generators provide."""

import os
import re

from hermetic.make.database import Entry, Printed
from hermetic.steps import names

SOURCE_FOLDERS = ("CMAKE_SOURCE_DIR", "abs_top_srcdir")

_PHONY_UPKEEP = re.compile(r"(?:^|[-_/])(?:un)?install(?:$|[-_/])|clean(?:$|[-_/])")
_CMAKE_UPKEEP = re.compile(r"cmake_check_build_system|(?:rebuild|edit)_cache|.*\.dir/depend")
_AUTOCONF_VARIABLES = {"top_builddir", "srcdir", "LIBTOOL"}
_AUTOTOOLS_FILES = re.compile(
    r"config\.(?:status|guess|sub|rpath)|(?:dolt)?libtool|ltmain\.sh|depcomp|compile|missing|install-sh|ylwrap"
    r"|ar-lib|test-driver|tap-driver\.sh|mkinstalldirs|mdate-sh|py-compile"
)
# A make that is missed here is observed as part of its line, so its rules are only not judged one by one.
_PLAIN_MAKE = re.compile(r"(?:^|[;&|(]| -c|\bthen|\bdo|\belse)\s*make(?:\s|$)")


def generator(printed: Printed, folder: str) -> str:
    if "CMAKE_BINARY_DIR" in printed.defined:
        return "CMake"
    if "AUTOMAKE" in printed.defined:
        return "Automake"
    is_configured = os.path.exists(f"{folder}/config.status") or printed.defined & _AUTOCONF_VARIABLES
    return "Autoconf" if is_configured else ""


def upkeep(name: str, entry: Entry) -> str:
    """Why the rule runs plain in every mode, if it does."""
    is_named = names.UPKEEP.fullmatch(os.path.basename(name)) and (entry.phony or not entry.names_target)
    if is_named or (entry.phony and _PHONY_UPKEEP.search(name)):
        return "it installs or cleans"
    return "it keeps CMake's makefiles up to date" if entry.phony and _CMAKE_UPKEEP.fullmatch(name) else ""


def is_generators(generator: str, path: str) -> bool:
    """Whether the makefile's generator wrote `path` for its own use, so that no user could declare it."""
    if generator == "CMake":
        return "/CMakeFiles/" in path or path.endswith("/CMakeCache.txt")
    return bool(generator and _AUTOTOOLS_FILES.fullmatch(os.path.basename(path)))


def removes(recipe: str, target: str) -> bool:
    """Whether a rule removes the target before it has another make build it, as Automake's `check` does."""
    word = re.compile(rf"(?<![\w./-]){re.escape(target)}(?![\w./-])")
    return any("rm -f" in line and word.search(line) for line in recipe.split("\n"))


def starts_make(text: str, uses_variable: bool) -> bool:
    """`uses_variable` says whether some line of the same recipe holds $(MAKE)."""
    return "make" in text and bool(
        re.search(r"(?<![\w./-])make(?![\w./-])", text) if uses_variable else _PLAIN_MAKE.search(text)
    )
