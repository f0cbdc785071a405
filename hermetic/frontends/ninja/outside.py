"""The steps that cannot be sandboxed by their nature. docs/ninja.md has the same list."""

import os
import re

from hermetic.graph import CONSOLE
from hermetic.ninjafile.edges import NinjaFile
from hermetic.ninjafile.scope import PHONY, Edge

_UPKEEP = frozenset(("clean", "distclean", "install", "uninstall"))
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
    return edge.name in _UPKEEP and "out" not in edge.rule.bindings["command"][1::2]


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
