"""One command with no build file, as `hermetic exec` runs it: a build of a single step that is always due."""

import os
import shlex
from collections.abc import Iterable, Mapping, Sequence

from hermetic.boundary.project import Project, find_project
from hermetic.errors import Exit
from hermetic.options import Options
from hermetic.probe import Probe, digest_of
from hermetic.source import Source
from hermetic.steps import launch, variables
from hermetic.steps.moving import Move
from hermetic.steps.step import Line, Script, Start, Step, Tool
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import StepRecord


def project_of(options: Options, words: Sequence[str] = ()) -> Project:
    """With no checkout to go by, the files and folders that the command names show where its sources are."""
    source = Source("", options.cwd, Probe(), root=options.root, host_paths=options.host_paths)
    paths = (os.path.realpath(os.path.join(options.cwd, word)) for word in words if word.startswith(".."))
    sources = (f"{path}/." if os.path.isdir(path) else path for path in paths if os.path.exists(path))
    return find_project(source, options.cwd, sources, (), ())


def step_for(folder: str, words: Sequence[str], environment: Mapping[str, str]) -> Step:
    """Its name is the same in every checkout, so that a baseline can hold it."""
    digest, text = (
        digest_of(ascii((folder, *words)).encode()),
        Move([folder], ["$PWD"]).text(shlex.join(words)),
    )
    text = variables.Redactor(environment)(text)
    return Step(text, digest, (), digest, text, stands_alone=True, folder=folder)


class Commands:
    """It is both the driver and the tool, and has no rules to judge anything by."""

    format = "exec"
    order_only_is_enough = False
    file = ""

    def __init__(self, project: Project, cwd: str, commands: Mapping[Step, tuple[str, ...]]) -> None:
        self.project = project
        self.cwd = self.folder = cwd
        self.steps = [*commands]
        self.start = Start(0, cwd, next(iter(commands.values()), ()), launch.environment_in(cwd))
        self.program = ""
        self._commands = commands

    def step_of(self, line: Line) -> Step:
        return self.steps[0]

    def script(self, step: Step) -> Script | None:
        return Script([self._commands[step]], launch.environment_in(step.folder))

    def command(self, goals: list[str] | None = None, keep_going: bool = False) -> list[str]:
        return [*self.start.words]

    def follow(self, start: Start, parent: Step | None) -> Tool | None:
        return self

    def all_steps(self) -> Iterable[Step]:
        return self.steps

    def starts_tool(self, step: Step, line: Line) -> bool:
        return False

    def add_runs(self, steps: list[Step]) -> list[str]:
        return []

    def attach(self, workspace: Workspace) -> None:
        pass

    def below(self, tool: Tool) -> Iterable[tuple[Start, Step]]:
        return ()

    def finish(self, records: Mapping[str, StepRecord], has_run: bool) -> Iterable[tuple[Step, str]]:
        return ()

    def makers(self, path: str) -> list[Step]:
        return []

    def goals(self) -> list[str]:
        return []

    def goal_for(self, step: Step) -> str | None:
        return None

    def listed(self, step: Step) -> Iterable[str]:
        return ()

    def is_judged(self, step: Step, path: str) -> bool:
        return False

    def is_left_over(self, path: str) -> bool:
        return False

    def makes_own_folder(self, step: Step) -> bool:
        return True

    def advice(self, step: Step, kind: str, path: str, maker: Step | None) -> str:
        return ""

    def place(self, step: Step, troubled: bool) -> tuple[str, int]:
        return step.folder, 0

    def build_files(self) -> Iterable[str]:
        return ()

    def check_file(self) -> None:
        pass

    def explain_failure(self) -> tuple[str, Exit]:
        return "the command has failed", Exit.FAILED
