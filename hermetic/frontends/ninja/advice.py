"""What to change, in the words of ninja and of the generator that wrote the file."""

import os

from hermetic.frontends.imported.advice import host_advice
from hermetic.frontends.ninja.parser import Parser
from hermetic.graph import Target
from hermetic.report import MISSING_EDGE, UNDECLARED_HOST_READ, UNDECLARED_WRITE, UNUSED_INPUT

# (generator, whether the step is a custom command, the kind of violation or None for any other)
_UPSTREAM = {
    ("CMake", True, None): "add it to DEPENDS of the add_custom_command",
    ("CMake", True, UNDECLARED_WRITE): "add it to BYPRODUCTS of the add_custom_command",
    ("CMake", True, UNUSED_INPUT): "take it out of DEPENDS",
    ("CMake", False, None): "add it to the source's OBJECT_DEPENDS, or for a link to LINK_DEPENDS",
    ("CMake", False, MISSING_EDGE): "list it among the target's sources, or use add_dependencies",
    ("Meson", True, None): "add it to input or depend_files of the custom_target",
    ("Meson", True, MISSING_EDGE): "add the target that makes it to input or depends of the custom_target",
    ("Meson", True, UNDECLARED_WRITE): "add it to output of the custom_target",
    ("Meson", True, UNUSED_INPUT): "take it out of input or depend_files",
    ("Meson", False, None): "have the compiler list it in its depfile, or for a link use link_depends",
    ("Meson", False, MISSING_EDGE): "add the target that makes it to the sources, or to link_depends",
}


class NinjaAdvice:
    root = "/"

    def __init__(self, folder: str, parser: Parser) -> None:
        self._folder = folder
        rules = parser.top.rules
        self._generator = (
            "CMake" if "RERUN_CMAKE" in rules else "Meson" if "REGENERATE_BUILD" in rules else ""
        )
        self._custom = {
            (edge.file, edge.line) for edge in parser.edges if edge.rule.name.startswith("CUSTOM_COMMAND")
        }

    def __call__(self, target: Target, kind: str, path: str, maker: str | None) -> str:
        if kind == UNDECLARED_HOST_READ:
            return host_advice(path)
        spelled = os.path.relpath(os.path.join(self.root, path), self._folder)
        spelled = spelled.replace("$", "$$").replace(" ", "$ ").replace(":", "$:")
        statement = f"the build statement of {target.name}"
        if kind == UNUSED_INPUT:
            fix = f'remove "{spelled}" from the inputs in {statement}'
        elif kind == UNDECLARED_WRITE:
            fix = f'add "| {spelled}" to the outputs in {statement}'
        else:
            fix = f'add "| {spelled}" to the inputs in {statement}'
            if maker:
                fix += f", so that it waits for the step {maker}"
        place = self._generator, (target.file, target.line) in self._custom
        upstream = _UPSTREAM.get((*place, kind))
        if kind not in (UNUSED_INPUT, UNDECLARED_WRITE):
            upstream = upstream or _UPSTREAM.get((*place, None))
        return f"{fix}; in {self._generator}, {upstream}" if upstream else fix
