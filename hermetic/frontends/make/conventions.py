"""What makefiles mean by custom: which rules cannot be sandboxed, and what their generators provide."""

import os
import re

from hermetic.frontends.make.database import Database, Entry

_CHORE = re.compile(
    r"(?:un)?install(?:dirs|-[\w-]+)?|(?:dist|real|mostly|maintainer-)?clean(?:-[\w-]+)?|clobber|mrproper"
)
_PHONY_CHORE = re.compile(r"(?:^|[-_/])(?:un)?install(?:$|[-_/])|clean(?:$|[-_/])")
# CMake decides these by the times of files, which the sandbox does not show.
_CMAKE_UPKEEP = re.compile(r"cmake_check_build_system|(?:rebuild|edit)_cache|.*\.dir/depend")
_CMAKE_PROGRESS = re.compile(r"\S+ -E (?:cmake_progress_start |cmake_echo_color .*--progress-dir=)[^;&|\n]*")
_AUTOTOOLS_FILES = re.compile(
    r"config\.(?:status|guess|sub|rpath)|(?:dolt)?libtool|ltmain\.sh|depcomp|compile|missing|install-sh|ylwrap"
    r"|ar-lib|test-driver|tap-driver\.sh|mkinstalldirs|mdate-sh|py-compile"
)

_QUOTED = re.compile(
    r"""\\\n|\\.|'[^']*'|"(?:[^"\\`$]|\\.|\$(?!\())*"|\$\{\w+\}|\d?>&\d|\d?> */dev/null""", re.S
)
_KEYWORDS = re.compile(r"\s*(?:(?:if|then|elif|else|fi|do|done|while|exec|!|\w+=\S*)(?:\s+|$))*")
_STEERING = frozenset(("make", "gmake", "cd", "for", "set", "exit", "echo", "true", ":"))
_TESTS = frozenset(("test", "["))


def why_outside(name: str, entry: Entry) -> str | None:
    """Why the rule for `name` cannot be sandboxed by its nature, if it cannot."""
    phony, makes_a_file = entry.phony, not entry.phony and "$@" in (entry.recipe or "")
    if (_CHORE.fullmatch(os.path.basename(name)) and not makes_a_file) or (
        phony and _PHONY_CHORE.search(name)
    ):
        return "it installs or cleans"
    return "it keeps CMake's makefiles up to date" if phony and _CMAKE_UPKEEP.fullmatch(name) else None


def is_installing(database: Database) -> bool:
    """Whether a goal installs. Its rules for files outside the project then do that too."""
    return any(why_outside(goal, Entry(phony=True)) for goal in database.goals)


def only_shows_progress(line: str) -> bool:
    """CMake counts finished rules in a folder that they all write to. hermetic shows its own count."""
    return bool(_CMAKE_PROGRESS.fullmatch(line))


def is_cmake(database: Database) -> bool:
    return "CMAKE_BINARY_DIR" in database.variables


def regenerated(database: Database) -> list[str]:
    """What configuring has made already: the main makefile, and whatever else config.status writes."""
    configured = (
        name for name, entry in database.entries.items() if "./config.status" in (entry.recipe or "")
    )
    return [*database.makefiles[:1], *(name for name in configured if not database.entries[name].phony)]


def is_generators(database: Database, path: str) -> bool:
    """Whether the makefile's generator wrote `path` for its own use, so that no user could declare it."""
    if is_cmake(database):
        return "/CMakeFiles/" in path or path.endswith("/CMakeCache.txt")
    is_autotools = not database.defined.isdisjoint(("top_builddir", "srcdir"))
    return is_autotools and bool(_AUTOTOOLS_FILES.fullmatch(os.path.basename(path)))


def programs(line: str) -> set[str]:
    """The names of what a shell line starts. A redirection to a file counts as the program ">"."""
    bare = _QUOTED.sub(lambda found: " " if found[0] == "\\\n" or ">" in found[0][:2] else "_", line)
    started = (_KEYWORDS.sub("", piece, count=1).split() for piece in re.split(r"[;&|(){}`\n]", bare))
    return {os.path.basename(words[0]) for words in started if words} | ({">"} if ">" in bare else set())


def starts_make(line: str, make: str) -> bool:
    """`make` is what $(MAKE) expands to."""
    return make in line or ("make" in line and not programs(line).isdisjoint(("make", "gmake")))


def bypasses_wrapper(line: str) -> bool:
    """Whether the line starts a make that hermetic does not get to see. $(MAKE) is spelled "make" in it."""
    return bool(re.search(r"(?:^|[;&|(]) *(?:/\S*/g?make|gmake|env +-i?\s[^;&|]*\bmake)(?!\S)", line))


def only_starts_make(line: str) -> bool:
    """Whether the line does no work of its own, so that nothing is missed by running it outside."""
    return programs(line) <= _STEERING | _TESTS


def handles_files(line: str) -> bool:
    return not programs(line).isdisjoint(("cp", "install", "ln", "mkdir", "mv", "rm", "rsync", "tar", ">"))


def only_makes_folders(line: str) -> bool:
    return programs(line) <= {"mkdir", "install", "chmod", "echo", *_TESTS}


def always_starts_the_same(line: str) -> bool:
    """Whether no file or program has a say in which makes the line starts."""
    return programs(line) <= _STEERING and not re.search(r"[*?`]|\$\(", line)
