"""What build files mean by custom: which steps run plain, and which reads are a generator's own."""

import os
import re
import shlex
from collections.abc import Iterator

from hermetic.ninja.file.edges import NinjaFile
from hermetic.ninja.file.scope import PHONY, Edge
from hermetic.steps import facts, names

CONSOLE = "console"
GENERATOR_INPUTS = ("/CMakeLists.txt", "/meson.build")

# Steps in which the generator calls itself, and the files that it writes for its own use.
_GENERATORS_STEP = re.compile(
    r" -E cmake_(?:ninja_dyndep|autogen|autorcc) | --internal (?:dep|symbolextractor)"
)
_GENERATORS_FILE = re.compile(
    r"/(?:CMakeFiles|meson-private|meson-info)/|/(?:CMakeCache\.txt|cmake_install\.cmake|CTestTestfile\.cmake"
    r"|compile_commands\.json|[^/]*\.p/(?:[^/]*\.dat|[^/]*-deps\.json|META-INF/MANIFEST\.MF))\Z"
)
_GENERATORS_UPKEEP = re.compile(r"CLEAN|CLEAN_ADDITIONAL|HELP|meson-(?:internal__)?clean(?:-\w+)?")
# What add_custom_target names as its output. It is never made, so ninja runs the command every time.
_CUSTOM_TARGET = re.compile(r"(?:.*/)?CMakeFiles/(?:[^/]+|.+\.util)")
_EXTERNAL_PROJECT = re.compile(r"(?:.*/)?CMakeFiles/(?:[^/]+/)?([^/]+)-complete")


def is_custom(edge: Edge) -> bool:
    """Whether the user gave the generator this command."""
    return edge.rule.name.startswith("CUSTOM_COMMAND")


def is_custom_target(file: NinjaFile, edge: Edge) -> bool:
    if not (file.generator == "CMake" and is_custom(edge) and _CUSTOM_TARGET.fullmatch(edge.name)):
        return False
    # A custom command may write in CMakeFiles too, but then no phony gives it a target's name.
    name = os.path.basename(edge.name).removesuffix(".util")
    aliases = (os.path.basename(user.name) for user in file.users.get(edge.name, ()) if user.rule is PHONY)
    return any(name in (alias.replace(":", "-"), alias.partition(":")[0]) for alias in aliases)  # NAME:CONFIG


def behind_symbols(file: NinjaFile, edge: Edge) -> Iterator[str]:
    """The shared libraries for which Meson has this link wait only for the list of their symbols."""
    for path in edge.inputs:
        if path.endswith(".symbols") and (lister := file.makers.get(path)) and lister.rule.name == "SHSYM":
            yield from lister.inputs


def reasons(file: NinjaFile) -> dict[Edge, str]:
    """Each edge that runs outside, and why."""
    commands = [edge for edge in file.edges if edge.rule is not PHONY]
    outside = {edge: "it is in the console pool" for edge in commands if edge.pool == CONSOLE}
    for edge in commands:
        if _is_upkeep(file, edge):
            outside[edge] = "it cleans, installs or asks ninja"
    if file.generator == "CMake":
        outside |= dict.fromkeys(_external_projects(file, commands), "it is a step of an ExternalProject")
        outside = dict.fromkeys(_on_request(file, commands, outside), "it is run for its effects") | outside
    return outside


def _is_upkeep(file: NinjaFile, edge: Edge) -> bool:
    if file.generator:
        return any(map(_GENERATORS_UPKEEP.fullmatch, (edge.rule.name, edge.name)))
    # A program may be called `install` too, but then its command names it as $out.
    return bool(names.UPKEEP.fullmatch(edge.name)) and "out" not in edge.rule.bindings["command"][1::2]


def _external_projects(file: NinjaFile, commands: list[Edge]) -> list[Edge]:
    """Their steps download, and patch and build one folder in place. Each touches a stamp, NAME-STEP."""
    steps, stamps = [], []
    for edge in commands:
        if found := _EXTERNAL_PROJECT.fullmatch(edge.name):
            first = [path for path in edge.inputs if os.path.basename(path) == f"{found[1]}-mkdir"]
            stamps += [path.removesuffix("mkdir") for path in first]
            steps += [edge] if first else []
    prefixes = tuple(stamps)
    return steps + [edge for edge in commands if edge.name.startswith(prefixes)]


def _on_request(file: NinjaFile, commands: list[Edge], outside: dict[Edge, str]) -> list[Edge]:
    """Custom targets that make no file and that no build needs, such as `format` and `check`."""
    chores = {edge for edge in commands if len(edge.explicit_outputs) == 1 and is_custom_target(file, edge)}
    builds = [edge.name for edge in commands if edge not in chores and edge not in outside]
    return list(chores.difference(file.closure([*builds, *file.defaults])))


def is_judged(file: NinjaFile, edge: Edge, path: str) -> bool:
    """False where the user could not declare the read."""
    if file.value(edge, "deps") == "msvc":  # only ninja sees the list of headers, in the compiler's output
        return False
    if not file.generator:
        return True
    command = file.command(edge)
    if is_custom_target(file, edge) or _GENERATORS_STEP.search(command) or _GENERATORS_FILE.search(path):
        return False
    return path not in map(file.absolute, _compared_copies(command))


def _compared_copies(script: str) -> Iterator[str]:
    """Where `cmake -E copy_if_different` may write. It reads those files only to compare them."""
    folder = ""
    for command in script.split(" && ") if " -E copy_if_different " in script else ():
        try:
            words = shlex.split(command)
        except ValueError:
            continue
        match words:
            case ["cd", folder]:
                pass
            case [_, "-E", "copy_if_different", *sources, destination]:
                destination = os.path.join(folder, destination)
                yield from (os.path.join(destination, os.path.basename(source)) for source in sources)
                yield destination


def stale_inputs(file: NinjaFile) -> Iterator[tuple[Edge, str]]:
    """Each edge that would make the build file anew, with an input that is newer."""
    for edge in file.regenerators:
        made = facts.modified(file.absolute(edge.name)) or 0
        newer = (path for path in edge.inputs if 0 < made < (facts.modified(file.absolute(path)) or 0))
        if path := next(newer, None):
            yield edge, path
