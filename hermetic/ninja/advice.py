"""What to change: in CMakeLists.txt or meson.build if a generator wrote the file, else in the file itself.

A generator's fix names no step, so that all the steps with one cause share it. "" means that there is
nothing that the user could safely change.
"""

import os
import re
from functools import cache, partial

from hermetic.boundary.host import host_advice
from hermetic.generators import cmake
from hermetic.generators.calls import Call
from hermetic.generators.scripts import COMPILED, Scripts
from hermetic.ninja.conventions import is_custom
from hermetic.ninja.file.edges import NinjaFile
from hermetic.ninja.file.scope import PHONY, Edge
from hermetic.ninja.file.syntax import escaped
from hermetic.ninja.origin import product_of
from hermetic.probe import Probe
from hermetic.report import UNDECLARED_HOST_READ, UNDECLARED_WRITE, UNUSED_INPUT
from paths import below

_GENERATORS_FOLDER = re.compile(r"(?:^|/)(?:CMakeFiles|meson-private|meson-logs)/")


class NinjaAdvice:
    def __init__(self, file: NinjaFile, probe: Probe, root: str) -> None:
        self._file = file
        read = [file.absolute(path) for edge in file.regenerators for path in edge.inputs]
        self._scripts = Scripts(file.generator, read, file.folder, root, probe)
        self._product = cache(partial(product_of, file))
        self._upstream: dict[Edge, set[Edge]] = {}

    def origin(self, edge: Edge) -> tuple[str, int] | None:
        if not (self._file.generator and self._scripts.top):
            return None
        call = self._call(edge)
        return (call.file, call.line) if call else (self._scripts.top, 1)

    def __call__(self, edge: Edge, kind: str, real: str, maker: Edge | None) -> str:
        if kind == UNDECLARED_HOST_READ:
            return host_advice(real)
        if kind == UNUSED_INPUT:
            fix = self._unused(edge, real)
        elif kind == UNDECLARED_WRITE:
            fix = self._written(edge, real)
        else:
            fix = self._read(edge, real, maker)
        place = self.origin(edge) if fix else None
        return f"{self._scripts.place(*place)}: {fix}" if place else fix

    def _call(self, edge: Edge) -> Call | None:
        return self._scripts.call(self._product(edge))

    def _spelled(self, real: str) -> str:
        return os.path.relpath(real, self._file.folder)

    def _among(self, paths: list[str], real: str) -> str | None:
        return next((path for path in paths if self._file.absolute(path) == real), None)

    def _unused(self, edge: Edge, real: str) -> str:
        path = self._among(edge.needs(), real)
        if not path or path in self._file.command(edge):  # removing it would change the command
            return ""
        if not self._file.generator:
            return f'remove "{escaped(path)}" from the inputs in the build statement of {edge.name}'
        if not is_custom(edge) or _GENERATORS_FOLDER.search(path):
            return ""
        where = "DEPENDS" if self._file.generator == "CMake" else "input or depend_files"
        return f"take {os.path.basename(path)} out of {where}"

    def _written(self, edge: Edge, real: str) -> str:
        file, path = self._file, self._spelled(real)
        if file.generator and (not is_custom(edge) or _GENERATORS_FOLDER.search(path)):
            return ""
        if other := file.makers.get(path) or file.makers.get(real):
            return f"give it another name, since the step {other.name} makes that file"
        if path in file.users or real in file.users or (file.generator and path.startswith("../")):
            return "write it in the build folder instead; as an output, `clean` would delete it"
        if file.generator == "CMake":
            product = self._product(edge)
            path = cmake.spelled(self._scripts, product, real)
            return f"add {path} to BYPRODUCTS of the {cmake.call_name(product)}"
        if file.generator == "Meson":
            return (
                "if another step needs it, make it an output of the custom_target, and number each @OUTPUT@"
            )
        return f'add "| {escaped(path)}" to the outputs in the build statement of {edge.name}'

    def _read(self, edge: Edge, real: str, maker: Edge | None) -> str:
        path = self._spelled(real)
        if maker and edge in self._before(maker):
            problem = f"{maker.name} makes it, but needs this step first, so a dependency would be a cycle"
            return f"{problem}; stop reading it, or make it in a step of its own"
        if maker:
            # Nothing can depend on a file that its step does not declare, so name one that it does.
            path = self._among(maker.outputs, real) or maker.name
            real = self._file.absolute(path)
        if self._file.generator == "CMake":
            return cmake.read_advice(
                self._scripts, self._product(edge), real, self._product(maker) if maker else None
            )
        if self._file.generator == "Meson":
            if (
                is_custom(edge)
                and (call := self._call(edge))
                and call.name not in ("custom_target", "generator")
            ):
                return f"{call.name}() cannot declare it; use a custom_target, or put it in a baseline"
            return self._meson_edge(edge, path, maker) if maker else self._meson_read(edge, real)
        fix = f'add "| {escaped(path)}" to the inputs in the build statement of {edge.name}'
        return f"{fix}, so that it waits for the step {maker.name}" if maker else fix

    def _before(self, maker: Edge) -> set[Edge]:
        """CMake works its order-only inputs out anew from the user's edit, so they make no cycle."""
        if maker not in self._upstream:
            needs = (lambda edge: edge.inputs) if self._file.generator == "CMake" else Edge.needs
            self._upstream[maker] = set(self._file.closure([maker.name], needs))
        return self._upstream[maker]

    def _meson_read(self, edge: Edge, real: str) -> str:
        call, path = self._call(edge), self._spelled(real)
        if (maker := self._file.makers.get(path)) and maker.rule is not PHONY:  # an order-only input
            if is_custom(edge) or "_LINKER" in edge.rule.name:
                return self._meson_edge(edge, path, maker)
            return f"Meson only makes {path} first; use it in a way that the compiler lists in its depfile"
        if below(real, self._file.folder):
            what = f"the result of the configure_file that writes {os.path.basename(real)}"
        else:
            path = os.path.relpath(real, os.path.dirname(call.file if call else self._scripts.top or "/"))
            what = "files('{}')".format(re.sub(r"[\\']", r"\\\g<0>", path))
        if call and call.name == "generator":
            return f"give the generator a depfile, or make it a custom_target with {what} in depend_files"
        if is_custom(edge):
            return f"add {what} to depend_files of the custom_target"
        if "_LINKER" in edge.rule.name:
            return f"add {what} to link_depends"
        return f"copy {what} with a custom_target, add that to the sources, and include the copy"

    def _meson_edge(self, edge: Edge, path: str, maker: Edge) -> str:
        call = self._call(maker)
        named = f"the {call.name if call else 'target'}{self._scripts.at(call)}"
        what = f"{named} that makes {os.path.basename(path)}"
        if is_custom(edge):
            return f"add {what} to depends"
        if "_LINKER" in edge.rule.name:
            return f"add {what} to link_depends"
        if not is_custom(maker):
            return f"add {what} to link_with"
        if COMPILED.search(path):
            return f"give it a suffix that is not compiled, such as .inc, and add {what} to the sources"
        if len(maker.explicit_outputs) > 1:  # the others may be compiled elsewhere already
            what = f"output [{maker.outputs.index(path)}] of {what}"
        return f"add {what} to the sources"
