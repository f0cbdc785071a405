"""A build by ninja."""

import os
from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING

from hermetic.boundary.host import searched_by
from hermetic.boundary.project import Project, find_project, is_source
from hermetic.errors import Exit, FileError, UsageError
from hermetic.ninja import conventions, loading
from hermetic.ninja.edges import Ninja
from hermetic.ninja.file.edges import NinjaFile
from hermetic.ninja.file.scope import PHONY
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.source import Source
from hermetic.steps import facts, launch
from hermetic.steps.step import RealPaths, Start, Step, Tool
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import StepRecord
from paths import stamp

if TYPE_CHECKING:
    from hermetic.ninja.advice import NinjaAdvice

PRIVATE_NINJA = f"{launch.NATIVE}/ninja"


def find_ninja() -> str:
    """The user's, whose logs are in the build folder; else ours. It must be able to load preload.c."""
    program = launch.find_tool("ninja")
    return program if program and b"/ld-" in facts.start_of(program, 4096) else PRIVATE_NINJA


def own_words(options: Options, file: str) -> list[str]:
    keep_going = options.keep_going or options.mode == "audit"
    return ["ninja", "--quiet", "-f", file, f"-j{options.jobs}", *["-k0"] * keep_going, "--"]


def open_driver(source: Source, options: Options) -> "NinjaDriver":
    """For one of hermetic's own commands."""
    folder = os.path.realpath(os.path.dirname(source.file))
    file = os.path.join(folder, name := os.path.basename(source.file))
    driver = NinjaDriver(source, find_ninja(), own_words(options, name), folder, file, folder, [])
    driver.ask_for(options.targets, source.cwd)
    return driver


class NinjaDriver:
    format = "ninja"
    order_only_is_enough = True

    def __init__(
        self,
        source: Source,
        program: str,
        words: list[str],
        cwd: str,
        file: str,
        folder: str,
        goals: list[str],
    ) -> None:
        self.program = program
        self.cwd = cwd
        self.file = file
        self.folder = folder
        self.start = Start(0, cwd, tuple(words), launch.environment_in(cwd))
        self._goals = goals
        self._is_own_command = False  # else the words are the user's
        self._running: Ninja | None = None
        self._loaded: tuple[object, NinjaFile, dict[str, str]] | None = None
        self.project = _project(source, self._load()[0])

    def _load(self) -> tuple[NinjaFile, dict[str, str]]:
        def stamps(file: NinjaFile) -> object:
            return [os.path.exists(path) and stamp(os.stat(path)) for path in (self.file, *file.included)]

        if not (self._loaded and self._loaded[0] == stamps(self._loaded[1])):
            file, copies = loading.load(self.file, self.folder)
            self._loaded = stamps(file), file, copies
        return self._loaded[1:]

    def ask_for(self, names: Iterable[str], cwd: str) -> None:
        """hermetic's own commands also take an output's path from where they were started."""
        file, self._is_own_command = self._load()[0], True
        for name in names:
            try:
                self._goals.append(file.target(name))
            except UsageError:
                relative = os.path.relpath(os.path.join(cwd, name), self.folder)
                if relative not in file.makers and not any(conventions.stale_inputs(file)):
                    raise
                self._goals.append(relative if relative in file.makers else name)
        self.start = self.start._replace(words=(*self.start.words, *self._goals))

    def attach(self, workspace: Workspace) -> None:
        self._workspace = workspace
        file = self._load()[0]
        if not file.edges and self._is_own_command:
            workspace.warn(f"{self.file} has no build steps")
        for edge, newer in conventions.stale_inputs(file) if workspace.options.plan else ():
            workspace.warn(f"{edge.name} is older than {newer}; a build will regenerate it first")

    def command(self, goals: list[str] | None = None, keep_going: bool = False) -> list[str]:
        words = list(self.start.words)
        if keep_going:
            words.insert(words.index("--"), "-k0")
        return [*words[: words.index("--") + 1], *goals] if goals else words

    def follow(self, start: Start, parent: Step | None) -> Tool | None:
        goals = list(start.words[start.words.index("--") + 1 :]) if self._is_own_command else self._goals
        self._running = Ninja(start, self._load, goals, self._workspace, self._running)
        return self._running

    @property
    def _ninja(self) -> Ninja:
        assert self._running, "only a step leads here, and steps come from a ninja that has started"
        return self._running

    def below(self, tool: Tool) -> Iterable[tuple[Start, Step]]:
        return ()

    def finish(self, records: Mapping[str, StepRecord], has_run: bool) -> Iterable[tuple[Step, str]]:
        if self._running:
            self._ninja.catch_up()
            self._ninja.read_dyndeps()
        return ()

    def makers(self, path: str) -> list[Step]:
        return self._ninja.makers.get(path, [])

    def all_steps(self) -> Iterable[Step]:
        return self._ninja.complete()

    def goals(self) -> list[str]:
        return [step.name for step in self._ninja.goals] if self._running else self._goals

    def goal_for(self, step: Step) -> str | None:
        return step.name

    def listed(self, step: Step) -> Iterable[str]:
        return ()

    def is_judged(self, step: Step, path: str) -> bool:
        edge = self._ninja.edges.get(step)
        return bool(edge and conventions.is_judged(self._ninja.file, edge, path))

    @cached_property
    def _logged(self) -> set[str]:
        lines = os.fsdecode(facts.start_of(self._ninja.log, 1 << 28)).split("\n")
        return {self._ninja.real[fields[3]] for line in lines if len(fields := line.split("\t")) == 5}

    def is_left_over(self, path: str) -> bool:
        if path in self._ninja.makers or path not in self._logged:
            return False
        file = self._ninja.file
        return path not in file.users and os.path.relpath(path, self.folder) not in file.users

    def makes_own_folder(self, step: Step) -> bool:
        return True

    @cached_property
    def _advice(self) -> "NinjaAdvice":
        from hermetic.ninja.advice import NinjaAdvice

        return NinjaAdvice(self._ninja.file, Probe(), self.project.root)

    def advice(self, step: Step, kind: str, path: str, maker: Step | None) -> str:
        edges = self._ninja.edges
        return self._advice(edges[step], kind, path, edges.get(maker) if maker else None)

    def place(self, step: Step, troubled: bool) -> tuple[str, int]:
        if not (edge := self._ninja.edges.get(step)):
            return self.file, 1
        return (self._advice.origin(edge) if troubled else None) or (edge.file, edge.line)

    def build_files(self) -> Iterable[str]:
        return self.file, *(self._loaded[1].included if self._loaded else ())

    def check_file(self) -> None:
        file = self._load()[0]
        file.check(file.targets(self._goals))

    def explain_failure(self) -> tuple[str, Exit]:
        try:
            self.check_file()
        except UsageError as error:
            return str(error), Exit.USAGE
        file = self._load()[0]
        for edge in file.closure(file.targets(self._goals)):
            for path in edge.needs():
                if path not in file.makers and not os.path.exists(file.absolute(path)):
                    problem = f"{edge.name} needs {path}, which does not exist and which no step makes"
                    return str(FileError(edge.file, edge.line, problem)), Exit.FAILED
        return "ninja has failed; its message is above", Exit.FAILED


def _project(source: Source, file: NinjaFile) -> Project:
    """It goes by folders, so one path stands for all the others in its folder."""
    real, own = RealPaths(file.folder), {*file.regenerators}
    edges = [edge for edge in file.edges if edge not in own]
    commands = [edge for edge in edges if edge.rule is not PHONY]
    outputs = {path for edge in commands for path in edge.outputs}
    named = {path for edge in edges for path in edge.needs()} - outputs
    named.update(
        path for edge in own for path in edge.inputs if f"/{path}".endswith(conventions.GENERATOR_INPUTS)
    )
    sources: dict[str, str] = {}
    for path in named:
        if (folder := path.rpartition("/")[0]) not in sources and is_source(source.probe, real[path]):
            sources[folder] = real[path]
    # A command is its rule's text with its edge's variables in it.
    samples = {(edge.rule, edge.scope.parent or edge.scope): edge for edge in commands}.values()
    texts = {
        *map(file.command, samples),
        *(value for scope in {edge.scope for edge in commands} for value in scope.values.values()),
    }
    searched = {os.path.realpath(file.absolute(path)) for path in searched_by(f" {text}" for text in texts)}
    written = {path.rpartition("/")[0]: path for path in outputs}.values()
    return find_project(source, file.folder, sources.values(), map(real.__getitem__, written), searched)
