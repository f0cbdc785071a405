"""What describes a project, and what the corpus must know of a kind of build."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from corpus import sources
from corpus.workspace import Workspace

Words = tuple[str, ...]


@dataclass(frozen=True)
class Project:
    name: str  # as `fetch` knows it
    driver: "type[Driver]"
    source: str  # a file that is compiled, to edit
    options: Words = ()  # for configuring, or for every run of a hand-written makefile
    goals: Words = ()  # what to build, if not the driver's default
    test: Words = ()  # the driver's words for tests that need no network, or a ./program and its arguments
    install: Words = ("install",)  # empty if the project installs nothing
    folder: str = "."  # where a hand-written makefile is
    makefile: str = "Makefile"
    changes: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # file: (old, new), to trim it
    setup: str = ""  # a shell script, run once after the changes
    jobs: int = 2  # 1 where a missing edge would make the plain tool's result a matter of luck
    misses: str = ""  # why most of its steps run again after a clean, if they do
    shows: str = ""  # what it adds to the corpus, for the table
    fetch: Callable[[str, Path, Path], str] = sources.debian


class Edit(NamedTuple):
    """Text to add at the end of a file of the checkout."""

    file: str
    text: str


class Violation(NamedTuple):
    kind: str
    path: str
    target: str


class Driver(ABC):
    """Gives the commands for one kind of build. They name the build tool as `self.tool`."""

    plain: str  # "make" or "ninja"
    title: str  # for the table

    def __init__(self, project: Project, space: Workspace) -> None:
        self.project = project
        self.space = space
        self.tool = str(space.tool)

    @property
    def build_folder(self) -> str:
        return self.project.folder

    def prepare(self) -> list[Words]:
        """Configuring in which the build tool has no part. It is done once, for all runs."""
        return []

    def configure(self) -> Words:
        """Configuring that calls the build tool, if there is any."""
        return ()

    @abstractmethod
    def build(self, *added: str) -> Words:
        """Builds the project, and the outputs of these added steps."""

    @abstractmethod
    def test(self) -> Words: ...

    @abstractmethod
    def install(self) -> Words: ...

    @abstractmethod
    def clean(self) -> Words: ...

    @abstractmethod
    def add_step(self, name: str, script: str) -> Edit:
        """Adds a step that sends the script's output to `name` in the build folder."""

    @abstractmethod
    def audit_words(self, *added: str) -> Words:
        """Names the same build as `build` does, for `hermetic audit`."""

    @abstractmethod
    def build_only(self, target: str) -> Words:
        """Builds one target, as an audit names it."""


def cmake_step(name: str, script: str) -> Edit:
    return Edit(
        "CMakeLists.txt",
        f"add_custom_command(OUTPUT {name} COMMAND {script} > {name})\n"
        f"add_custom_target(make_{name} ALL DEPENDS ${{CMAKE_BINARY_DIR}}/{name})",
    )
