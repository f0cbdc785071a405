"""build.ninja, as people, CMake and Meson write it."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields

from hermetic.errors import FileError
from hermetic.frontends.imported.steps import Step, assemble
from hermetic.frontends.ninja.advice import NinjaAdvice
from hermetic.frontends.ninja.parser import Parser, canonical
from hermetic.frontends.ninja.scope import PHONY, Edge, Expander
from hermetic.frontends.ninja.syntax import NinjaError
from hermetic.frontends.reading.source import Source
from hermetic.graph import Graph, did_you_mean
from hermetic.probe import Probe

_GENERATOR_INPUTS = ("/CMakeLists.txt", "/meson.build")
# What add_custom_target names as its output. It is never made, so ninja runs the command every time.
_CMAKE_UTILITY = re.compile(r"(?:.*/)?CMakeFiles/(?:[^/.]+|.+\.util)")
# Where a generator keeps a command that is too awkward or long for the file. The command line has its hash.
_STORED_COMMAND = re.compile(r"--internal exe --unpickle (.+\.dat)|^/bin/sh ((?:.*/)?CMakeFiles/.+\.sh) \w+$")


@dataclass(slots=True)
class NinjaGraph(Graph):
    validations: dict[str, list[str]] = field(default_factory=dict)

    def select(self, names: Iterable[str]) -> list[str]:
        """Adds the validations (`|@`) of all that is built: they are wanted, but nothing waits for them."""
        chosen = dict.fromkeys(Graph.select(self, names))
        fresh = list(chosen) if self.validations else []
        while fresh:
            checks = (check for name in self.closure(fresh) for check in self.validations.get(name, ()))
            fresh = [check for check in checks if check not in chosen]
            chosen |= dict.fromkeys(fresh)
        return list(chosen)


def parse(source: Source, text: str) -> Parser:
    parser = Parser(source.probe, source.probe.realpath(os.path.dirname(source.file)))
    parser.parse(source.probe.realpath(source.file), text, parser.top)
    return parser


def load(source: Source, text: str) -> Graph:
    probe = source.probe
    folder = probe.realpath(os.path.dirname(source.file))
    parser = parse(source, text)
    own_files = {os.path.basename(source.file), source.file, *parser.texts}
    own_files |= {os.path.relpath(file, folder) for file in parser.texts}
    steps = [_step(edge, parser.expander, own_files) for edge in parser.edges]
    generators = [step for step in steps if step.skip]
    sources = [path for step in generators for path in step.inputs if f"/{path}".endswith(_GENERATOR_INPUTS)]
    advice = NinjaAdvice(folder, parser)
    plain = assemble(source, "ninja", folder, steps, advice, sources, parser.top.value("cmake_ninja_workdir"))
    graph = NinjaGraph(**{part.name: getattr(plain, part.name) for part in fields(plain)})
    advice.root = graph.root
    graph.pools = {name: depth for name, depth in parser.pools.items() if depth}
    graph.warnings += (*_stale(probe, folder, generators), *_unjudged(parser))
    for edge, step in zip(parser.edges, steps, strict=True):
        if edge.validations:
            graph.validations[step.name] = _targets(graph, edge.validations)
    if parser.defaults:
        _check_defaults(parser, steps)
        graph.default = tuple(_targets(graph, parser.defaults))
    return graph


def _step(edge: Edge, expander: Expander, own_files: set[str]) -> Step:
    outputs = edge.outputs + edge.implicit_outputs
    step = Step(edge.file, edge.line, outputs, edge.inputs + edge.implicit_inputs, edge.order_only)
    if edge.rule is PHONY:
        step.inputs = [path for path in step.inputs if path not in outputs]  # as old CMakes wrote
        return step
    try:
        if expander.binding(edge, "generator") or not own_files.isdisjoint(outputs):
            step.skip = f"it regenerates the build, which is left to ninja: run `ninja {step.name}`"
            return step
        if expander.binding(edge, "dyndep"):
            raise NinjaError(
                "dyndep (Fortran, C++ modules) is not supported; "
                "if a CMake project has no modules, configure it with -DCMAKE_CXX_SCAN_FOR_MODULES=OFF"
            )
        step.command = ("/bin/sh", "-c", expander.binding(edge, "command", for_shell=True))
        step.depfile = expander.binding(edge, "depfile").rstrip() or None
        if response_file := expander.binding(edge, "rspfile").rstrip():
            step.files = {canonical(response_file): expander.binding(edge, "rspfile_content", for_shell=True)}
        deps = expander.binding(edge, "deps").strip()
        if deps not in ("", "gcc", "msvc"):
            raise NinjaError(f'deps is "{deps}"; it must be gcc or msvc')
    except NinjaError as error:
        raise FileError(edge.file, edge.line, str(error)) from None
    step.keep_depfile = not deps
    step.pool = edge.pool or None
    step.judged = deps != "msvc"
    if edge.rule.name.startswith("CUSTOM_COMMAND"):
        step.judged &= not _CMAKE_UTILITY.fullmatch(step.name)
        if stored := _STORED_COMMAND.search(step.script):
            step.inputs.append((stored[1] or stored[2]).strip("'\""))
    return step


def _targets(graph: Graph, paths: Iterable[str]) -> list[str]:
    """The targets that make `paths`, less any that are sources."""
    names = (path if path in graph.targets else graph.aliases.get(path) for path in paths)
    return list(dict.fromkeys(filter(None, names)))


def _check_defaults(parser: Parser, steps: list[Step]) -> None:
    known = {path for step in steps for path in (*step.outputs, *step.inputs, *step.order_only)}
    for path, (file, line) in parser.defaults.items():
        if path not in known:
            raise FileError(file, line, f"no build statement makes {path}{did_you_mean(path, known)}")


def _stale(probe: Probe, folder: str, generators: list[Step]) -> Iterator[str]:
    """A warning for each generated file that ninja would make again before building."""

    def time(path: str) -> int | None:
        status = probe.lstat(probe.realpath(os.path.join(folder, path)))
        return status.st_mtime_ns if status else None

    for step in generators:
        if made := time(step.name):
            newer = next((path for path in step.inputs if (time(path) or 0) > made), None)
            if newer:
                fix = f"run `ninja -C {folder} {step.name}` to bring it up to date"
                yield f"{step.name} is older than {newer}, and hermetic does not regenerate it; {fix}"


def _unjudged(parser: Parser) -> Iterator[str]:
    if any(parser.expander.binding(edge, "deps") == "msvc" for edge in parser.edges):
        yield 'steps with "deps = msvc" are cached, but the sources that they read are not checked'
