"""A build as the plain tool sees it, and what this package needs from whoever knows that tool.

Paths are absolute, with the links in their folders followed.
"""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

from hermetic.boundary.project import Project
from hermetic.errors import Exit
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import StepRecord

INPUT_WAITS = "d"  # the last of the letters for the streams of a line
UNKNOWN_RECIPE = "?"  # the digest of one whose commands could not be learned beforehand


@dataclass(eq=False, slots=True)
class Step:
    """A rule or an edge. With no recipe, it is only a name for what it needs."""

    name: str
    key: str  # of its record
    targets: tuple[str, ...]
    recipe: str = ""  # its digest
    text: str = ""  # of the recipe, to show; it holds no value of a variable
    lines: int = 1  # how many commands are expected
    variables: Mapping[str, str] = field(default_factory=dict)  # the hashes of those that the build file sets
    inputs: tuple[str, ...] = ()  # the files whose being newer makes it due
    followed_by_proxy: tuple[str, ...] = ()  # an input stands for all that matters of these
    needs: list["Step"] = field(default_factory=list)  # it is due after any of these has run
    after: list["Step"] = field(default_factory=list)  # it only waits for these
    plain: str = ""  # why it runs with no sandbox
    forced: bool = False  # it is due in every build
    passes_on: bool = False  # with no recipe: what needs it is still due whenever it would be
    starts_tool: bool = False  # a line of it starts another make
    stands_alone: bool = False  # it is a command with no rule: its result is whatever it writes and prints
    has_console: bool = False
    depfile: str = ""
    response_file: str = ""  # the tool writes it for the command, and removes it afterwards
    folder: str = ""  # where it runs

    @property
    def has_result(self) -> bool:
        return bool(self.targets) or self.stands_alone

    def waits_for(self) -> Iterator["Step"]:
        yield from self.needs
        yield from self.after


class Line(NamedTuple):
    """One command that the tool has started."""

    pid: int
    target: str  # as make spells it
    cwd: str
    words: tuple[str, ...]
    environment: bytes  # each NAME=VALUE ends in a NUL
    umask: int
    streams: str

    @property
    def text(self) -> str:
        return " ".join(self.words)


class Start(NamedTuple):
    """How a make or a ninja has been started."""

    pid: int
    cwd: str
    words: tuple[str, ...]
    environment: dict[str, str]


class Script(NamedTuple):
    """A step's whole recipe, for a run on the side."""

    commands: list[tuple[str, ...]]  # the words of each
    environment: Mapping[str, str]
    prelude: str = ""  # shell text for what the tool itself does first
    is_lenient: bool = False  # only the last command must succeed


class Tool(Protocol):
    """One running make or ninja."""

    @property
    def steps(self) -> list[Step]:
        """Those that its goals lead to, each after what it waits for."""

    def step_of(self, line: Line) -> Step:
        """The step that a command belongs to."""

    def starts_tool(self, step: Step, line: Line) -> bool:
        """Whether the command starts another make, which is to be followed too."""

    def add_runs(self, steps: list[Step]) -> list[str]:
        """Make these steps due. Returns the orders for preload.c."""

    def script(self, step: Step) -> Script | None:
        """None if the recipe cannot be run by itself."""


class Driver(Protocol):
    """All that is particular to make, or to ninja."""

    format: str
    file: str
    cwd: str  # where the tool is started
    folder: str  # where it builds
    start: Start
    program: str
    project: Project
    order_only_is_enough: bool  # reading a file behind an order-only edge is then only a finding

    def attach(self, workspace: Workspace) -> None:
        """Called once, as soon as the project has given the build a store."""

    def command(self, goals: list[str] | None = None, keep_going: bool = False) -> list[str]:
        """The tool's words: the user's, or the same with other goals."""

    def follow(self, start: Start, parent: Step | None) -> Tool | None:
        """None for a tool that builds nothing, or that cannot be followed."""

    def below(self, tool: Tool) -> Iterable[tuple[Start, Step]]:
        """The tools that its steps would start, for a command that builds nothing."""

    def finish(self, records: Mapping[str, StepRecord], has_run: bool) -> Iterable[tuple[Step, str]]:
        """Bring the graph up to date after a build. Yields each step with the digest of its recipe now."""

    def makers(self, path: str) -> list[Step]:
        """The steps that have `path` as a target, whether or not the goals lead to them."""

    def all_steps(self) -> Iterable[Step]:
        """Those of the top tool, whether or not the goals lead to them."""

    def goals(self) -> list[str]:
        """The names of the steps that were asked for."""

    def goal_for(self, step: Step) -> str | None:
        """How to ask the top tool for this step."""

    def listed(self, step: Step) -> Iterable[str]:
        """Files that the tool will follow for the step, although they do not order a clean build."""

    def is_judged(self, step: Step, path: str) -> bool:
        """False where nobody could declare the read, as of a generator's own file."""

    def is_left_over(self, path: str) -> bool:
        """Whether an earlier build made the file, and no step does any more."""

    def makes_own_folder(self, step: Step) -> bool:
        """Whether the folder of its target is there without another step's help."""

    def advice(self, step: Step, kind: str, path: str, maker: Step | None) -> str:
        """What to change. For a finding, "" drops it."""

    def place(self, step: Step, troubled: bool) -> tuple[str, int]:
        """Its file and line. For a `troubled` step, the one that the user wrote, though that takes longer."""

    def build_files(self) -> Iterable[str]:
        """All that the tools have read their rules from."""

    def check_file(self) -> None:
        """Raises UsageError if the top tool would refuse its file or a goal."""

    def explain_failure(self) -> tuple[str, Exit]:
        """Why the tool has failed although no command did."""


def in_order(starts: Iterable[Step], edges: Callable[[Step], Iterable[Step]] = Step.waits_for) -> list[Step]:
    """`starts` and all that they lead to, each after what it leads to. A cycle is cut where it closes."""
    ordered, seen = [], set()
    trail: list[tuple[Step | None, Iterator[Step]]] = [(None, iter(starts))]
    while trail:
        for step in trail[-1][1]:
            if step not in seen:
                seen.add(step)
                trail.append((step, iter(edges(step))))
                break
        else:
            if done := trail.pop()[0]:
                ordered.append(done)
    return ordered


class RealPaths(dict[str, str]):
    """Each name that is spelled from one folder, as an absolute path. The file itself may still be a link."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._folders: dict[str, str] = {}

    def __missing__(self, spelled: str) -> str:
        folder, slash, name = spelled.rpartition("/")
        if name in ("", ".", ".."):
            folder, name = spelled, ""
        folder = folder or slash
        if folder not in self._folders:
            self._folders[folder] = os.path.realpath(os.path.join(self._folder, folder)).rstrip("/")
        self[spelled] = path = f"{self._folders[folder]}/{name}" if name else self._folders[folder] or "/"
        return path
