"""A build by make: the top make and all that it starts."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property, partial
from typing import TYPE_CHECKING

from hermetic.boundary.project import Project, find_project
from hermetic.errors import Exit, FileError, UsageError
from hermetic.frontends import MAKEFILE_NAMES
from hermetic.make import conventions
from hermetic.make.arguments import Arguments
from hermetic.make.database import Entry
from hermetic.make.rules import Make
from hermetic.make.survey import Survey, Surveyor
from hermetic.noop.notes import stores_above
from hermetic.options import Options
from hermetic.source import Source
from hermetic.steps import facts, launch, variables
from hermetic.steps.launch import NATIVE, TOOL_VARIABLE, memory_file, tool_setting
from hermetic.steps.session import Session
from hermetic.steps.side import shell_line
from hermetic.steps.step import RealPaths, Start, Step, Tool
from hermetic.steps.wire import messages_in, words_of
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import StepRecord
from sandbox.observed.journal import Settings

if TYPE_CHECKING:
    from hermetic.make.advice import Adviser
    from hermetic.make.causes import Causes
    from hermetic.report import Violation

NOT_FOLLOWED = "is not GNU make 4.3 or later, linked dynamically, so it builds with no sandbox and no cache"


def can_follow(program: str) -> bool:
    """Only such a make can be given preload.c and the line that names each target."""
    data = facts.start_of(program, 1 << 24)
    return all(mark in data for mark in (b"\x7fELF", b"/ld-", b"gmk_eval", b".EXTRA_PREREQS"))


def open_driver(session: Session, source: Source, options: Options) -> "MakeDriver":
    """For one of hermetic's own commands."""
    if not (program := launch.find_tool("make")):
        raise FileError(source.file, None, "needs GNU make, which is not on PATH; install it")
    # A file named like a folder's own makefile is run there. Any other is run from here, as by `make -f`.
    file, folder = os.path.relpath(source.file, source.cwd), source.cwd
    if os.path.basename(file) in MAKEFILE_NAMES:
        file, folder = os.path.basename(file), os.path.realpath(os.path.dirname(source.file))
    words = ["make", "--no-print-directory"]
    if file != next((name for name in MAKEFILE_NAMES if os.path.exists(f"{folder}/{name}")), None):
        words += "-f", file
    words += [f"-j{options.jobs}"] * options.jobs_given
    words += ["-k"] * (options.keep_going or options.mode == "audit")
    return MakeDriver(session, source, program, [*words, "--", *options.targets], folder, is_quiet=True)


class MakeDriver:
    format = "make"
    order_only_is_enough = False

    def __init__(
        self,
        session: Session,
        source: Source,
        program: str,
        words: list[str],
        cwd: str,
        is_quiet: bool = False,
    ) -> None:
        self._is_quiet = is_quiet
        self.program = program
        self.cwd = cwd
        self.start = Start(0, cwd, tuple(words), launch.environment_in(cwd))
        self.folder = Arguments(words, self.start.environment, cwd).folder
        self._session = session
        self._surveyor = Surveyor(
            session, program, [source.store] if source.store else stores_above(self.folder)
        )
        self._is_followed = can_follow(program) and not launch.is_fake_root()
        self._survey = (
            self._surveyor.survey(self.start) if self._is_followed else Survey(cwd, [], [], "", [], [], {})
        )
        self.file = source.file or os.path.join(self.folder, *self._survey.makefiles[:1])
        self.project = _project(source, self._survey)
        self._makes: list[Make] = []
        self._unsettled: list[Make] = []
        self._owners: dict[Step, Make] = {}
        self._makers: dict[str, list[Step]] = defaultdict(list)
        self.causes: Causes | None = None

    def attach(self, workspace: Workspace) -> None:
        self._workspace = workspace
        self._surveyor.look_in(workspace.store.root)
        if not can_follow(self.program):
            workspace.warn(f"{self.program} {NOT_FOLLOWED}")

    def command(self, goals: list[str] | None = None, keep_going: bool = False) -> list[str]:
        first, *words = self.start.words
        if goals:
            end = words.index("--") + 1
            words[end:] = [*(word for word in words[end:] if "=" in word), *goals]
        return [first, *["-k"] * keep_going, *words]

    def follow(self, start: Start, parent: Step | None) -> Tool | None:
        if not (self._is_followed and Arguments(start.words, start.environment, start.cwd).can_be_followed):
            return None
        make = Make(start, self._surveyor.survey, self._workspace, parent, self.folder)
        # Not --silent, since a makefile can see that, and may then give other commands.
        make.preamble = ".SILENT:\n" * self._is_quiet
        # A line's makes are taken to run one after another, as does a make that starts itself again.
        for earlier in reversed(self._unsettled):
            if earlier.parent is parent:
                if earlier.start.pid == start.pid != 0:
                    earlier.give_way()
                ended = earlier.survey.makefiles if earlier.has_given_way else earlier.survey.goals
                make.beginning.after += [
                    earlier.beginning,
                    *(earlier.rules[name] for name in ended if name in earlier.rules),
                ]
                break
        self._makes.append(make)
        self._unsettled.append(make)
        self._index(make)
        return make

    def _index(self, make: Make) -> None:
        for step in list(make.names):
            if self._owners.setdefault(step, make) is make:
                for path in {step.key, *step.targets}:
                    if step not in self._makers[path]:
                        self._makers[path].append(step)

    def below(self, tool: Tool) -> Iterator[tuple[Start, Step]]:
        assert isinstance(tool, Make)
        starters = [
            step for step in tool.steps if step.starts_tool or conventions.starts_make(step.text, False)
        ]
        commands = self._surveyor.survey(tool.start, True).commands or {} if starters else {}
        for step in starters:
            lines = commands.get(tool.names[step][0], [])
            lines = [
                line for line in lines if conventions.starts_make(" ".join(line.words), step.starts_tool)
            ]
            if not lines:
                continue
            with open(memory_file("makes"), "rb") as listed:
                environment = variables.parse(lines[0].environment)
                environment["MAKEFLAGS"] = re.sub(
                    r"^\w+", lambda found: re.sub("[Bpk]", "", found[0]), environment.get("MAKEFLAGS", "")
                )
                environment["PATH"] = f"{NATIVE}/bin:{environment.get('PATH', os.defpath)}"
                environment[TOOL_VARIABLE] = tool_setting(self.program, "list", str(listed.fileno()))
                words = ["/bin/sh", "-c", "".join(shell_line(line.words) for line in lines)]
                view = Settings(self.project.tops, self._workspace.store.root)
                with self._session.on_the_side(
                    words, step.folder, environment, view, "", (listed.fileno(),), 60
                ):
                    data = os.pread(listed.fileno(), 1 << 28, 0)
            for _, _, cwd, command, block in messages_in(data):
                yield Start(0, os.fsdecode(cwd), words_of(command), variables.parse(block)), step

    def finish(self, records: Mapping[str, StepRecord], has_run: bool) -> Iterator[tuple[Step, str]]:
        makes, self._unsettled = self._unsettled, []
        for make in makes:
            if has_run and (make.has_given_way or any(step.key in records for step in make.steps)):
                yield from make.refresh()
            self._index(make)
            make.settle_order(records)
        for make in makes:
            make.beginning.after += make.parent.waits_for() if make.parent else ()
        for make in makes:
            if make.parent:
                make.parent.needs += (make.rules[name] for name in make.survey.goals if name in make.rules)
        self._surveyor.save(self._workspace)

    def makers(self, path: str) -> list[Step]:
        return self._makers.get(path, [])

    def all_steps(self) -> Iterable[Step]:
        return self._makes[0].names if self._makes else ()

    def goals(self) -> list[str]:
        return [os.path.relpath(os.path.join(self.folder, name), self.folder) for name in self._survey.goals]

    def goal_for(self, step: Step) -> str | None:
        make = self._owners[step]
        return None if make.parent else make.names[step][0]

    def listed(self, step: Step) -> Iterable[str]:
        return self._owners[step].listed.get(step, ()) if step in self._owners else ()

    def is_judged(self, step: Step, path: str) -> bool:
        make = self._owners[step]
        is_makefile = any(make.real[name] == path for name in make.survey.makefiles[:1])
        is_made_anew = make.parent and conventions.removes(make.parent.text, make.names[step][0])
        return not (is_makefile or is_made_anew or conventions.is_generators(make.survey.generator, path))

    def is_left_over(self, path: str) -> bool:
        return False

    def makes_own_folder(self, step: Step) -> bool:
        return "mkdir" in step.text or "install -d" in step.text

    @cached_property
    def _adviser(self) -> "Adviser":
        from hermetic.make.advice import Adviser

        return Adviser(self._owner, self.makers)

    def advice(self, step: Step, kind: str, path: str, maker: Step | None) -> str:
        return self._adviser.advice(step, kind, path, maker)

    def place(self, step: Step, troubled: bool) -> tuple[str, int]:
        return self._adviser.place(step, troubled) or (self.file, 1)

    def find_causes(self, violations: "list[Violation]") -> "Causes":
        from hermetic.make.causes import Causes
        from hermetic.make.mending.spelling import ask_values

        ask = partial(ask_values, self._session, self.program)
        self.causes = Causes(self._workspace, self._adviser, ask, violations)
        return self.causes

    def _owner(self, step: Step) -> Make:
        return self._owners.get(step) or next(make for make in reversed(self._makes) if step in make.names)

    def build_files(self) -> Iterable[str]:
        return {self.file, *(make.real[name] for make in self._makes for name in make.survey.makefiles)}

    def check_file(self) -> None:
        if self._survey.errors:  # only a survey that has just been made has them
            problem, status = self.explain_failure()
            if status == Exit.USAGE:
                raise UsageError(problem)

    def explain_failure(self) -> tuple[str, Exit]:
        for start in [make.start for make in reversed(self._makes)]:
            if found := re.search(
                r"(?m)^(?:\S+?(?:\[\d+\])?: (?=\*))?(.*)\*\*\* (.*?)\.?(?:  Stop\.)?$",
                self._surveyor.survey(start, True).errors,
            ):
                return found[1] + found[2], Exit.FAILED if ", needed by " in found[2] else Exit.USAGE
        return "make has failed; its message is above", Exit.FAILED


def _project(source: Source, survey: Survey) -> Project:
    real, entries = RealPaths(survey.folder), survey.entries
    wanted = {real[name]: entry for name, entry in entries.items() if entry.wanted and not entry.phony}
    sources = [path for path, entry in wanted.items() if not entry.length and os.path.isfile(path)]
    # The rules of a goal that installs have their targets outside the project.
    installs = any(conventions.upkeep(goal, Entry(phony=True)) for goal in survey.goals)
    outputs = [] if installs else [path for path, entry in wanted.items() if entry.length]
    sources += (f"{folder}/." for folder in survey.source_folders)
    return find_project(source, survey.folder, sources, outputs, survey.searched)
