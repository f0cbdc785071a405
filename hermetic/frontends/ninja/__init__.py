"""build.ninja, as people, CMake and Meson write it."""

import os
import re
import shlex
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, fields

from hermetic import limits
from hermetic.errors import FileError
from hermetic.frontends.imported.steps import Step, assemble
from hermetic.frontends.ninja import outside
from hermetic.frontends.ninja.advice import NinjaAdvice
from hermetic.frontends.reading.source import Source, read_text
from hermetic.errors import did_you_mean
from hermetic.graph import Dyndep, Graph
from hermetic.ninjafile import dyndep, parser
from hermetic.ninjafile.edges import NinjaFile
from hermetic.ninjafile.scope import PHONY, Edge
from hermetic.probe import Probe
from sandbox import FILE

_GENERATOR_INPUTS = ("/CMakeLists.txt", "/meson.build")
# Steps in which the generator calls itself. What they read is not the user's to declare.
_GENERATORS_OWN = re.compile(
    r" -E cmake_(?:ninja_dyndep|autogen|autorcc) | --internal (?:dep|symbolextractor)"
)
# What a generator writes for its own use, and so is nobody's to declare. Relative to the build folder.
_GENERATOR_FILES = {
    "CMake": ("**/CMakeFiles/**", "CMakeCache.txt", "**/cmake_install.cmake", "**/CTestTestfile.cmake"),
    "Meson": ("meson-private/**", "meson-info/**", "**/*.p/*.dat", "**/*.p/*-deps.json"),
}


@dataclass(slots=True)
class NinjaGraph(Graph):
    parsed: NinjaFile = field(kw_only=True)

    def select(self, names: Iterable[str]) -> list[str]:
        """Adds the validations (`|@`) of all that is built: they are wanted, but nothing waits for them."""
        makers = self.parsed.makers
        paths = [name if name in self.aliases else self.parsed.target(name) for name in names]
        chosen = dict.fromkeys(self.steps_of(paths) if paths else self.default)
        fresh = list(chosen) if any(edge.validations for edge in self.parsed.edges) else []
        while fresh:
            checks = self.steps_of(path for name in self.closure(fresh) for path in makers[name].validations)
            fresh = [check for check in checks if check not in chosen]
            chosen |= dict.fromkeys(fresh)
        return list(chosen)

    def steps_of(self, paths: Iterable[str]) -> list[str]:
        """The targets that make `paths`, less any that are sources."""
        names = (path if path in self.targets else self.aliases.get(path) for path in paths)
        return list(dict.fromkeys(filter(None, names)))


def parse(probe: Probe, file: str, text: str, folder: str | None = None) -> NinjaFile:
    def read(path: str) -> str | None:
        return read_text(probe, path, limits.IMPORTED_FILE_BYTES) if probe.kind(path) == FILE else None

    return parser.parse(file, text, probe.realpath(folder or os.path.dirname(file)), probe.realpath, read)


def load(source: Source, text: str) -> Graph:
    file = parse(source.probe, source.file, text, source.build_folder)
    if source.regenerate and file.own_paths:
        source.regenerate(file)
    reasons = outside.reasons(file)
    steps = [_step(source.probe, file, edge, reasons.get(edge)) for edge in file.edges]
    read = (path for edge in file.regenerators for path in edge.inputs)
    sources = [path for path in read if f"/{path}".endswith(_GENERATOR_INPUTS)]
    advice = NinjaAdvice(file, source.probe)
    spelling, builddir = file.top.value("cmake_ninja_workdir"), file.top.value("builddir")
    scaffold, private = filter(None, [builddir]), _GENERATOR_FILES.get(file.generator, ())
    plain = assemble(source, "ninja", file.folder, steps, advice, sources, spelling, scaffold, private)
    graph = NinjaGraph(**{part.name: getattr(plain, part.name) for part in fields(plain)}, parsed=file)
    advice.root = graph.root
    graph.origin = advice.origin
    graph.ninja_log = builddir
    graph.parse_dyndep = lambda path, text: list(map(Dyndep._make, dyndep.parse(path, text)))
    graph.pools = {name: depth for name, depth in file.pools.items() if depth}
    graph.warnings += (*(() if source.regenerate else _stale(source.probe, file)), *_unjudged(file))
    for path, place in file.defaults.items():
        if path not in file.makers and path not in file.users:
            raise FileError(*place, f"no build statement makes {path}{did_you_mean(path, file.makers)}")
    if file.defaults:
        graph.default = tuple(graph.steps_of(file.defaults))
    return graph


def _step(probe: Probe, file: NinjaFile, edge: Edge, why_outside: str | None) -> Step:
    step = Step(edge.file, edge.line, list(edge.outputs), list(edge.inputs), edge.order_only)
    if edge.rule is PHONY:
        return step
    if edge in file.regenerators:
        step.skip = "it makes the build file, which is brought up to date before the build starts"
        return step
    step.command = ("/bin/sh", "-c", file.command(edge))
    step.description = file.value(edge, "description")
    step.depfile = file.path(edge, "depfile")
    if response_file := file.path(edge, "rspfile"):
        step.files = {response_file: file.value(edge, "rspfile_content", for_shell=True)}
    step.dyndep = file.path(edge, "dyndep")
    if step.dyndep and step.dyndep not in edge.needs():
        problem = f'the dyndep file {step.dyndep} is not an input; add "|| {step.dyndep}"'
        raise FileError(edge.file, edge.line, problem)
    deps = file.value(edge, "deps").strip()
    if deps not in ("", "gcc", "msvc"):
        raise FileError(edge.file, edge.line, f'deps is "{deps}"; it must be gcc or msvc')
    step.keep_depfile = not deps
    step.pool = edge.pool or None
    step.restat = bool(file.value(edge, "restat"))
    step.outside = why_outside
    step.judged = deps != "msvc"
    if file.generator:
        step.judged &= not (outside.is_custom_target(file, edge) or _GENERATORS_OWN.search(step.script))
        step.given = [
            path for path in _compared_copies(step.script) if probe.kind(file.absolute(path)) == FILE
        ]
    return step


def _compared_copies(script: str) -> Iterator[str]:
    """Where `cmake -E copy_if_different` may write. It reads those files only to compare them."""
    if " -E copy_if_different " not in script:
        return
    folder = ""
    for command in script.split(" && "):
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


def _stale(probe: Probe, file: NinjaFile) -> Iterator[str]:
    """For a command that writes nothing: a warning if a build would regenerate the file first."""

    def time(path: str) -> int:
        status = probe.lstat(probe.realpath(file.absolute(path)))
        return status.st_mtime_ns if status else 0

    for edge in file.regenerators:
        made = time(edge.name)
        if newer := next((path for path in edge.inputs if 0 < made < time(path)), None):
            yield f"{edge.name} is older than {newer}; a build will regenerate it first"


def _unjudged(file: NinjaFile) -> Iterator[str]:
    if any(file.value(edge, "deps") == "msvc" for edge in file.edges):
        yield 'steps with "deps = msvc" are cached, but the sources that they read are not checked'
