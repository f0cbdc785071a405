"""Turns steps that name files, as ninja's and catalyst's do, into targets that name each other."""

import os
import shlex
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from hermetic.errors import FileError
from hermetic.frontends import generated
from hermetic.frontends.imported.environment import passed_variables
from hermetic.frontends.imported.host import Host, programs_in, searched_by
from hermetic.frontends.imported.project import find_project, tracked_files
from hermetic.frontends.reading.source import Source
from hermetic.graph import Advice, Graph, InPlace, Target
from sandbox import FILE, LINK, below, escape, join, kind_of

# A file that a generator leaves in its build folder, and the one that it reads among the sources.
_GENERATOR_MARKS = {
    "CMakeCache.txt": "CMakeLists.txt",
    "meson-private": "meson.build",
    "config.status": "configure",
    "args.gn": "BUILD.gn",
}


@dataclass(slots=True)
class Step:
    """Paths are spelled as in the build file: absolute, or relative to the build folder."""

    file: str
    line: int
    outputs: list[str]
    inputs: list[str]
    order_only: list[str] = field(default_factory=list)
    command: tuple[str, ...] = ()  # with none, the outputs are only names for the inputs
    files: Mapping[str, str] = field(default_factory=dict)  # to be there when the command starts
    depfile: str | None = None
    keep_depfile: bool = True
    judged: bool = True
    pool: str | None = None
    skip: str | None = None  # why it never runs; other steps take its outputs as sources
    outside: str | None = None  # why it cannot be sandboxed
    always: bool = False  # it runs in every build, as a phony target's recipe does
    env: Mapping[str, str] = field(default_factory=dict)
    cwd: str = "."  # where the command runs; the paths inside its depfile are relative to this
    dyndep: str | None = None  # one of its inputs
    description: str = ""
    restat: bool = False  # running it does not by itself make its dependants out of date
    given: list[str] = field(default_factory=list)  # files and folders that it may read without naming them

    @property
    def name(self) -> str:
        return self.outputs[0]

    @property
    def script(self) -> str:
        return self.command[2] if self.command[:2] == ("/bin/sh", "-c") else shlex.join(self.command)


@dataclass(frozen=True, slots=True)
class _Input:
    """What a path among a step's inputs stands for."""

    dep: str | None = None
    sources: tuple[str, ...] = ()  # relative to the root: the path, and where it leads if it is a link
    is_file: bool = False
    fail: str | None = None
    always: bool = False  # a phony name with no inputs and no file, which is never up to date


def assemble(
    source: Source,
    format: str,
    folder: str,
    steps: list[Step],
    advice: Advice,
    other_sources: Iterable[str] = (),
    folder_spelling: str = "",
    scaffold: Iterable[str] = (),
    generator_files: Iterable[str] = (),
) -> Graph:
    """The graph of `steps`, which run in `folder`. By default it builds all that no step consumes."""
    build = _Build(source, folder, steps, other_sources)
    build.host.allow_links(os.path.normpath(os.path.join(folder, folder_spelling)))
    targets = {step.name: build.target(step) for step in steps}
    consumed = {dep for target in targets.values() for dep in target.deps}
    root = build.project.root
    graph = Graph(
        format,
        source.file,
        root,
        targets,
        default=tuple(step.name for step in steps if step.name not in consumed and not step.skip),
        advice=advice,
        aliases=build.aliases(source.cwd),
        folders=build.project.folders,
        build_folder=(build_folder := build.inside(".") or ""),
        generator_files=tuple(join(escape(build_folder), pattern) for pattern in generator_files),
        out_of_source=bool(build_folder) and build.is_out_of_source(),
        scaffold=tuple(filter(None, map(build.inside, scaffold))),
        ignore=tuple(generated.patterns(source.probe, root)) if build.project.folders == ("",) else (),
        host_paths=build.host.paths,
        host_bin=tuple(build.host.bin),
        warnings=tuple(build.warnings) if steps else (f"{source.file} has no build steps",),
    )
    build.look_through_names(graph)
    return graph


class _Build:
    def __init__(self, source: Source, folder: str, steps: list[Step], other_sources: Iterable[str]) -> None:
        self.warnings: list[str] = []
        self._probe = source.probe
        self._folder = folder
        self._real_folders: dict[str, str] = {}
        self._inputs: dict[str, _Input] = {}
        self._named: dict[str, Step] = {}  # by each output as it is spelled
        self._made: dict[str, Step] = {}  # by the real path of each file that a command makes
        for step in steps:
            self._claim_outputs(step)
        scripts = [step.script for step in steps if step.command]
        searched = [os.path.normpath(os.path.join(folder, path)) for path in searched_by(scripts)]
        named = {path for step in steps if not step.skip for path in (*step.inputs, *step.order_only)}
        real = [self._real(path) for path in {*named, *other_sources}]
        sources = [path for path in real if path not in self._made and self._kind(path) == FILE]
        self.project = find_project(
            source, folder, sources, self._made, {*map(self._probe.realpath, searched)}
        )
        self._source_folders = _folders_above(sources)
        self._output_folders = _folders_above(self._made)
        self.host = Host(source, self.project)
        for program in (*programs_in(scripts), *sorted(path for path in sources if "/bin/" in path)):
            if not program.startswith("/") or self._real(program) not in self._made:
                self.host.locate(program)
        self._passed = passed_variables(source, self.host)
        for path in searched:
            self.host.allow_folder(path)
        for spelling in sorted(spelling for spelling in self._real_folders if spelling.startswith("/")):
            self.host.allow_links(os.path.normpath(spelling))

    def is_out_of_source(self) -> bool:
        """A generator's marks decide, as it writes sources there too. A tracked .gitignore is no source."""
        for mark, source in _GENERATOR_MARKS.items():
            if self._probe.lstat(f"{self._folder}/{mark}"):
                return self._probe.lstat(f"{self._folder}/{source}") is None
        if self._real(".") in self._source_folders:
            return False
        return all(
            os.path.basename(path).startswith(".") for path in tracked_files(self._probe, self._folder)
        )

    def _claim_outputs(self, step: Step) -> None:
        for path in step.outputs:
            first = self._named.setdefault(path, step)
            if first is step and step.command:
                first = self._made.setdefault(self._real(path), step)
            if first is not step:
                place = f"line {first.line}" if first.file == step.file else f"{first.file}:{first.line}"
                problem = f"duplicate output {path}, which {place} makes too; rename or remove one"
                raise FileError(step.file, step.line, problem)

    def _real(self, path: str) -> str:
        """Absolute, with the links in its folder followed. The file itself may be a link."""
        folder, slash, name = path.rpartition("/")
        if name in ("", ".", ".."):
            folder, name = path, ""
        folder = folder or slash
        if folder not in self._real_folders:
            self._real_folders[folder] = self._probe.realpath(os.path.join(self._folder, folder)).rstrip("/")
        return f"{self._real_folders[folder]}/{name}" if name else self._real_folders[folder] or "/"

    def _kind(self, real: str) -> str | None:
        kind = kind_of(self._probe.lstat(real))
        return self._probe.kind(real) if kind == LINK else kind

    def inside(self, path: str) -> str | None:
        return self.project.relative(self._real(path))

    def target(self, step: Step) -> Target:
        if step.skip:
            return Target(step.name, step.file, step.line, skip=step.skip)
        inputs = [self._input(path) for path in step.inputs]
        order_only = [self._input(path) for path in step.order_only]
        every = inputs + order_only
        fail = next((each.fail for each in every if each.fail), None)
        # An order-only folder is named so that it exists, not for what it holds.
        declared = inputs + [each for each in order_only if each.is_file]
        in_place, triggers = None, {each.dep for each in inputs}
        if step.command:
            # `build docs: sphinx docs/conf.py` uses the folder's name, but does not make the folder.
            files = [path for path in step.outputs if self._real(path) not in self._source_folders]
            written = {path: self.inside(path) for path in (*step.outputs, *step.files)}
            if not step.outside and (
                outside := next((path for path, inside in written.items() if not inside), None)
            ):
                fail = f"it writes {outside}, which is not in the project; pass a --root that holds it"
            in_place = InPlace(
                outputs=tuple(dict.fromkeys(filter(None, map(written.get, files)))),
                files={
                    inside: os.fsencode(text)
                    for path, text in step.files.items()
                    if (inside := written[path])
                },
                depfile=self.inside(step.depfile) if step.depfile else None,
                keep_depfile=step.keep_depfile,
                judged=step.judged and not step.outside,
                restat=step.restat,
                spellings=tuple(step.outputs),
                pool=step.pool,
                outside=step.outside,
                dyndep=self.inside(step.dyndep) if step.dyndep else None,
            )
        return Target(
            step.name,
            step.file,
            step.line,
            command=step.command,
            cwd=self.inside(f"{step.cwd}/.") or "",
            env=step.env,
            pass_env=tuple(name for name in self._passed if name not in step.env) if step.command else (),
            order_only=tuple(
                dict.fromkeys(each.dep for each in order_only if each.dep and each.dep not in triggers)
            ),
            cache=not step.always,
            description=step.description,
            implicit_inputs=tuple(filter(None, map(self.inside, step.given))),
            inputs=tuple(dict.fromkeys(path for each in declared for path in each.sources)),
            deps=tuple(dict.fromkeys(each.dep for each in every if each.dep)),
            in_place=in_place,
            fail=fail,
        )

    def _input(self, path: str) -> _Input:
        if path not in self._inputs:
            self._inputs[path] = self._meaning(path)
        return self._inputs[path]

    def _meaning(self, path: str) -> _Input:
        step = self._named.get(path)
        if step and step.command:
            return _Input(step.name)
        real = self._real(path)
        if not step and (maker := self._made.get(real)):
            if maker.command[0] == "/bin/sh":
                spelled = next(output for output in maker.outputs if self._real(output) == real)
                self.warnings.append(f"ninja takes {path} and {spelled} for two files; spell them alike")
            return _Input(maker.name)
        kind = self._kind(real)
        if step and not step.skip:  # a phony output: a name, which may be that of a source as well
            named = bool(step.inputs or step.order_only)
            if kind != FILE:
                return _Input(step.name, always=not kind and not named)
            return _Input(step.name if named else None, self._sources(real), is_file=True)
        if kind:
            return _Input(None, self._sources(real), is_file=kind == FILE)
        if real in self._output_folders:
            return _Input()
        if step:
            return _Input(fail=f"{path} is missing, and its step does not run: {step.skip}")
        return _Input(fail=f"its input {path} is missing (as {real}), and no step makes it")

    def _sources(self, real: str) -> tuple[str, ...]:
        paths = [real, self._probe.realpath(real)] if kind_of(self._probe.lstat(real)) == LINK else [real]
        for path in paths:
            if self.project.relative(path) is None:
                self.host.allow_input(path)
        return tuple(inside for path in paths if (inside := self.project.relative(path)) is not None)

    def aliases(self, cwd: str) -> dict[str, str]:
        """Each output as the build file spells it, as an absolute path, and as seen from `cwd`."""
        aliases = {path: step.name for path, step in self._made.items()}
        aliases |= {near: step.name for path, step in self._made.items() if (near := below(path, cwd))}
        return aliases | {path: step.name for path, step in self._named.items() if path != step.name}

    def look_through_names(self, graph: Graph) -> None:
        """Give each step the sources of the phony targets among its inputs. Refuses a cycle.

        A step that runs every time cannot go stale, so it need not declare its sources.
        """
        targets = graph.targets
        always: set[str] = set()
        for name in graph.closure(targets):
            step, target = self._named[name], targets[name]
            direct = [] if step.skip else [self._inputs[path] for path in step.inputs]
            forced = any(each.always or each.dep in always for each in direct)
            if forced and not step.command:
                always.add(name)
            elif forced and target.in_place:
                target = replace(target, cache=False, in_place=replace(target.in_place, judged=False))
            behind = [targets[dep] for dep in target.deps if not targets[dep].command]
            if sources := [path for dep in behind for path in dep.inputs]:
                target = replace(target, inputs=tuple(dict.fromkeys([*target.inputs, *sources])))
            targets[name] = target


def _folders_above(paths: Iterable[str]) -> set[str]:
    folders: set[str] = set()
    for path in paths:
        while (path := path.rpartition("/")[0]) not in folders:
            folders.add(path)
    return folders
