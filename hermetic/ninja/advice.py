"""What to change: in CMakeLists.txt or meson.build if a generator wrote the file, else in the file itself.

A generator's fix names no step, so that all the steps with one cause share it. "" means that there is
nothing that the user could safely change.
"""

import os
import re

from hermetic.boundary.host import host_advice
from hermetic.ninja.calls import Call
from hermetic.ninja.conventions import is_custom, is_custom_target
from hermetic.ninja.file.edges import NinjaFile
from hermetic.ninja.file.scope import PHONY, Edge
from hermetic.ninja.file.syntax import escaped
from hermetic.ninja.origin import Origins
from hermetic.probe import Probe
from hermetic.report import UNDECLARED_HOST_READ, UNDECLARED_WRITE, UNUSED_INPUT
from paths import below

_COMPILED = re.compile(r"\.(?:c|cc|cpp|cxx|m|mm|s|asm|cu|f|f\d\d|o|a|so)$", re.IGNORECASE)
_GENERATORS_FOLDER = re.compile(r"(?:^|/)(?:CMakeFiles|meson-private|meson-logs)/")


class NinjaAdvice:
    def __init__(self, file: NinjaFile, probe: Probe, root: str) -> None:
        self.root = root
        self._file = file
        self._origins = Origins(file, probe)
        self._upstream: dict[Edge, set[Edge]] = {}

    def origin(self, edge: Edge) -> tuple[str, int] | None:
        if not (self._file.generator and self._origins.top):
            return None
        call = self._origins.call(edge)
        return (call.file, call.line) if call else (self._origins.top, 1)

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
        return f"{self._place(*place)}: {fix}" if place else fix

    def _place(self, file: str, line: int) -> str:
        return f"{(self.root != '/' and below(file, self.root)) or file}:{line}"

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
            return f"add {self._cmake_path(edge, real)} to BYPRODUCTS of the {self._cmake_call(edge)}"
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
            return self._cmake_read(edge, real, maker)
        if self._file.generator == "Meson":
            return self._meson_edge(edge, path, maker) if maker else self._meson_read(edge, real)
        fix = f'add "| {escaped(path)}" to the inputs in the build statement of {edge.name}'
        return f"{fix}, so that it waits for the step {maker.name}" if maker else fix

    def _before(self, maker: Edge) -> set[Edge]:
        """CMake works its order-only inputs out anew from the user's edit, so they make no cycle."""
        if maker not in self._upstream:
            needs = (lambda edge: edge.inputs) if self._file.generator == "CMake" else Edge.needs
            self._upstream[maker] = set(self._file.closure([maker.name], needs))
        return self._upstream[maker]

    def _cmake_call(self, edge: Edge) -> str:
        return "add_custom_target" if is_custom_target(self._file, edge) else "add_custom_command"

    def _cmake_path(self, edge: Edge, real: str) -> str:
        call = self._origins.call(edge)
        folders = {"CMAKE_BINARY_DIR": self._file.folder}
        if call and not call.in_function:
            here = "SOURCE" if call.file.endswith("/CMakeLists.txt") else "LIST"
            folders[f"CMAKE_CURRENT_{here}_DIR"] = os.path.dirname(call.file)
        folders["CMAKE_SOURCE_DIR"] = os.path.dirname(self._origins.top or "/")
        inside = ((name, below(real, folder)) for name, folder in folders.items())
        start, rest = next(((f"${{{name}}}/", rest) for name, rest in inside if rest), ("", real))
        rest = re.sub(r'[\\"$;]', r"\\\g<0>", rest)
        return f'"{start}{rest}"' if re.search(r"[^\w./+-]", rest) else start + rest

    def _cmake_read(self, edge: Edge, real: str, maker: Edge | None) -> str:
        path, made_by = self._cmake_path(edge, real), None
        if maker and is_custom_target(self._file, maker):
            made_by = os.path.basename(maker.name)
        elif maker and not is_custom(maker):
            made_by = self._origins.target_of(maker)[1]
        if is_custom(edge):
            return f"add {made_by or path} to DEPENDS of the {self._cmake_call(edge)}"
        name = self._origins.target_of(edge)[1]
        if made_by and made_by != name:
            return f"after it, add add_dependencies({name} {made_by})"
        if "_LINKER_" in edge.rule.name:
            return f"after it, add set_property(TARGET {name} APPEND PROPERTY LINK_DEPENDS {path})"
        if not maker or made_by:
            source = self._cmake_path(edge, self._file.absolute(edge.inputs[0] if edge.inputs else ""))
            return f"after it, add set_property(SOURCE {source} APPEND PROPERTY OBJECT_DEPENDS {path})"
        user, command = self._origins.call(edge), self._origins.call(maker)
        # CMake knows a custom command only in its own folder, and would compile a listed source file.
        if user and command and user.file == command.file and not _COMPILED.search(real):
            return f"after it, add target_sources({name} PRIVATE {path})"
        helper = "generate_" + re.sub(r"\W", "_", os.path.basename(real))
        return (
            f"after it, add add_dependencies({name} {helper}); and after the add_custom_command"
            f"{self._at(command)}, add add_custom_target({helper} DEPENDS {self._cmake_path(maker, real)})"
        )

    def _at(self, call: Call | None) -> str:
        return f" at {self._place(call.file, call.line)}" if call else ""

    def _meson_read(self, edge: Edge, real: str) -> str:
        call, path = self._origins.call(edge), self._spelled(real)
        if (maker := self._file.makers.get(path)) and maker.rule is not PHONY:  # an order-only input
            if is_custom(edge) or "_LINKER" in edge.rule.name:
                return self._meson_edge(edge, path, maker)
            return f"Meson only makes {path} first; use it in a way that the compiler lists in its depfile"
        if below(real, self._file.folder):
            what = f"the result of the configure_file that writes {os.path.basename(real)}"
        else:
            path = os.path.relpath(real, os.path.dirname(call.file if call else self._origins.top or "/"))
            what = "files('{}')".format(re.sub(r"[\\']", r"\\\g<0>", path))
        if call and call.name == "generator":
            return f"give the generator a depfile, or make it a custom_target with {what} in depend_files"
        if is_custom(edge):
            return f"add {what} to depend_files of the custom_target"
        if "_LINKER" in edge.rule.name:
            return f"add {what} to link_depends"
        return f"copy {what} with a custom_target, add that to the sources, and include the copy"

    def _meson_edge(self, edge: Edge, path: str, maker: Edge) -> str:
        call = self._origins.call(maker)
        what = f"the {call.name if call else 'target'}{self._at(call)} that makes {os.path.basename(path)}"
        if is_custom(edge):
            return f"add {what} to depends"
        if "_LINKER" in edge.rule.name:
            return f"add {what} to link_depends"
        if not is_custom(maker):
            return f"add {what} to link_with"
        if _COMPILED.search(path):
            return f"give it a suffix that is not compiled, such as .inc, and add {what} to the sources"
        if len(maker.explicit_outputs) > 1:  # the others may be compiled elsewhere already
            what = f"output [{maker.outputs.index(path)}] of {what}"
        return f"add {what} to the sources"
