"""Reruns of one step, each with some of its conditions varied."""

import os
import shlex
import shutil
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple

from hermetic import depfile
from hermetic.reproduce import clock
from hermetic.reproduce.axes import Axis
from hermetic.steps import facts, names, variables
from hermetic.steps.build import Build
from hermetic.steps.moving import Move
from hermetic.steps.side import Conditions, SideRun, text_of, umask
from hermetic.steps.step import RealPaths, Script, Step
from hermetic.steps.verify.elsewhere import Elsewhere
from hermetic.store import step_traces
from hermetic.store.objects import BLOB
from hermetic.store.step_records import StepRecord
from hermetic.store.step_traces import StepTrace
from sandbox.observed.journal import Disguise

_LARGEST_DEPFILE = 1 << 24
# Some programs hang under libfaketime. A step that was a hit has no time of its own to go by.
_SLOWDOWN, _MARGIN, _UNKNOWN_SECONDS = 4, 10.0, 30.0
_OTHER_USER = {"USER": "nobody", "LOGNAME": "nobody", "HOSTNAME": "another-host"}


class Also(Enum):
    """What is varied besides the axes."""

    DATE = auto()
    CPUS = auto()
    AWKWARD_PATH = auto()  # the other path has a space and the like, and is reached through a link
    FAKETIME = auto()  # the library that moves the date, set to today


Varied = frozenset[Axis | Also]


class ChangedInputError(Exception):
    """A file that the step read is no longer to be had."""


class Rerun(NamedTuple):
    varied: Varied
    run: SideRun
    move: Move  # to the other path, if that was varied
    result: dict[str, str] | None  # to hold against `Reruns.recorded`; None if it failed


class Reruns:
    def __init__(
        self, build: Build, step: Step, record: StepRecord, script: Script, place: Elsewhere, stack: ExitStack
    ) -> None:
        """What each rerun wrote stays at hand until `stack` closes."""
        self.build, self.step, self.record, self.script, self.place = build, step, record, script, place
        self.compiles_for_native = self.reads_processor = False
        self._workspace = workspace = build.workspace
        self._stack = stack
        self.lines: dict[int, StepTrace] = {}  # each command that has a trace made in this checkout
        self.keys = [build.cache.keys(step.folder, umask(), words) for words in script.commands]
        for key, name in record.traces:
            if trace := workspace.store.trace(StepTrace, name):
                self.lines |= {index: trace for index, keys in enumerate(self.keys) if keys.exact == key}
        self._restoring = "".join(self._restore_inputs())
        self._hidden = [*self._later_files()]
        # What the build itself has removed again, as CMake does its marks of progress, is no result.
        own = {*step.targets, step.depfile}
        self.recorded_files = {
            path: value
            for path, value in self.files_of(record.outputs).items()
            if path in own or step.stands_alone or os.path.lexists(path)
        }
        self.recorded = self.recorded_files or self._printed(self._recorded_log())

    @property
    def has_failed_before(self) -> bool:
        return any(name in self._workspace.store.record(key).rejected for key, name in self.record.traces)

    def files_of(self, outputs: Mapping[str, str]) -> dict[str, str]:
        passing = {self.step.response_file, *self.record.facts}
        return {
            path: value
            for path, value in outputs.items()
            if value not in ("", facts.FOLDER) and path not in passing
        }

    def _recorded_log(self) -> bytes:
        logs = (log for trace in self.lines.values() for log in trace.logs if log)
        return b"".join(self._workspace.store.get(BLOB, log) or b"" for log in logs)

    def _printed(self, log: bytes) -> dict[str, str]:
        """The result of a command that writes no file. Its two streams may be mingled in any way."""
        is_comparable = any("t" not in trace.streams for trace in self.lines.values())
        is_joined = any("=" in trace.streams for trace in self.lines.values())
        text = b"\n".join(sorted(log.splitlines())) if is_joined else log
        return {"": os.fsdecode(text)} if self.step.stands_alone and is_comparable else {}

    def _restore_inputs(self) -> Iterator[str]:
        """Commands that bring back the inputs that the build has removed, such as make's intermediates."""
        for path, value in self.record.facts.items():
            if value[:1] == facts.READ and self._workspace.disk.now(path, value) != value:
                mode, _, blob = value[1:].partition(":")
                if not os.path.exists(stored := self._workspace.store.path(BLOB, blob)):
                    raise ChangedInputError(self._workspace.relative(path))
                yield f"install -D -m {mode} {shlex.join(map(self._spelled, (stored, path)))}\n"

    def _spelled(self, path: str) -> str:
        is_inside = self._workspace.harvester.is_inside(path)
        return f"./{os.path.relpath(path, self.step.folder)}" if is_inside else path

    @property
    def holds_path(self) -> bool:
        """Whether the checkout's path is in the recipe, where an awkward one would need quotes."""
        text = text_of(self.script)
        return self.place.move.text(text) != text

    def _later_files(self) -> Iterator[str]:
        """What was not there when the step ran, its own outputs included."""
        record = self.record
        yield from (
            path
            for path, value in record.outputs.items()
            if path not in record.updated and value != facts.FOLDER
        )
        for key, value in record.facts.items():
            if key[0] == facts.LISTING:
                newer = {*self._workspace.disk.now(key).split("\0")[1:]} - {*value.split("\0")}
                paths = (f"{facts.path_of(key)}/{name.rstrip('/')}" for name in newer)
                yield from (
                    path for path in paths if not record.facts.get(path) and path not in record.outputs
                )
        for trace in self.lines.values() if self.step.stands_alone else ():
            yield from (path for path, value in trace.facts.items() if path[0] == "/" and not value)

    @cached_property
    def unkeyed(self) -> list[str]:
        """The variables that no trace of the step goes by."""
        workspace, record, environment = self._workspace, self.record, self.script.environment
        text = " ".join(word for words in self.script.commands for word in words)
        read = variables.files_read(record.facts), [*map(workspace.host_files, record.hosts)]
        named = {*workspace.mentions.named(environment, text, *read, record.programs)}
        return sorted(environment.keys() - named - {*workspace.options.pass_env})

    def run(self, varied: Varied, unset: Collection[str] | None = None) -> Rerun:
        """Along the axis of the environment, the variables `unset` are taken away; by default all unkeyed."""
        place, script = self.place, self.script
        script = script._replace(prelude=self._restoring + script.prelude)
        environment, cwd = dict(script.environment), self.step.folder
        if Axis.ENVIRONMENT in varied:
            gone = self.unkeyed if unset is None else unset
            environment = {name: value for name, value in environment.items() if name not in gone}
        programs = {*map(os.path.basename, self.record.programs)}
        environment |= {names.CACHE_SWITCHES[each]: "1" for each in programs & names.CACHE_SWITCHES.keys()}
        if Axis.MACHINE in varied:
            environment |= {name: value for name, value in _OTHER_USER.items() if name in environment}
            script = script._replace(prelude="(:); (:); (:)\n" + script.prelude)  # to use up process numbers
        if place.faketime and not varied.isdisjoint((Also.DATE, Also.FAKETIME)):
            environment |= clock.shifted(place.faketime, environment, clock.LATER * (Also.DATE in varied))
        move = place.awkward_move if Also.AWKWARD_PATH in varied else place.move
        if Axis.PATH in varied:
            environment, cwd = move.environment(environment, cwd), move.path(cwd)
            environment["PWD"] = place.by_link(cwd) if Also.AWKWARD_PATH in varied else cwd
            os.makedirs(cwd, exist_ok=True)
            commands, prelude = [*map(move.words, script.commands)], move.text(script.prelude)
            text = text_of(script._replace(commands=commands, prelude=prelude), self._copying)
        else:
            text = text_of(script)
        conditions = self._conditions(varied, cwd, move)
        run = self._stack.enter_context(
            self.build.side.run_text(self.step, text, environment, self._hidden, conditions)
        )
        self.compiles_for_native |= run.journal.compiles_for_native
        self.reads_processor |= f"{place.machine}/cpuinfo" in run.journal.read
        return Rerun(
            varied,
            run,
            move,
            None if run.attempt.has_failed else self._result(run, move if Axis.PATH in varied else None),
        )

    def _conditions(self, varied: Varied, cwd: str, move: Move) -> Conditions:
        place, cpus = self.place, os.sched_getaffinity(0)
        disguise = Disguise(
            tuple(move.places.items()) if Axis.PATH in varied else (),
            Axis.LISTING_ORDER in varied,
            place.mirror_time * (Axis.FILE_TIMES in varied),
            place.machine * (Axis.MACHINE in varied),
        )
        taskset = shutil.which("taskset") if Also.CPUS in varied else None
        wrapper = (taskset, "-c", str(next(place.cpus))) if taskset else ()
        timeout = (self.record.seconds or _UNKNOWN_SECONDS) * len(cpus) * _SLOWDOWN + _MARGIN
        is_timed = not varied.isdisjoint((Also.DATE, Also.FAKETIME))
        return Conditions(disguise, cwd, wrapper, timeout if is_timed else None)

    def _copying(self, index: int) -> str:
        """Each command has a trace of its own, so what it wrote is kept from those that follow it."""
        trace = self.lines.get(index) if index < len(self.script.commands) - 1 else None
        return "".join(
            f"cp -pP -- {shlex.join((self._spelled(output.path), self.copy_of(index, number)))}\n"
            for number, output in enumerate(trace.outputs if trace else ())
            if output.kind in (step_traces.FILE, step_traces.LINK)
        )

    def copy_of(self, index: int, number: int) -> str:
        return f"{self.place.copies}/{index}.{number}"

    def _result(self, run: SideRun, move: Move | None) -> dict[str, str]:
        if not self.recorded_files:
            log = run.attempt.lines[0].log
            return self._printed(move.back().data(log) if move else log)
        # A side file that it left alone, because it found it up to date, is among the record's facts.
        result = {path: run.attempt.written.get(path, "") for path in self.recorded}
        for path, value in self.recorded.items():
            if move and result[path] != value and self.layout_of(path, value, run.upper + path, move):
                result[path] = value
        return result

    def layout_of(self, path: str, recorded: str, rewritten: str, move: Move) -> str | None:
        """If `path` is a depfile, and the file `rewritten` is just what it would be at the other path."""
        workspace, blob = self._workspace, recorded.partition(":")[2]
        new = facts.start_of(rewritten, _LARGEST_DEPFILE)
        if not (blob and b": " in new.replace(b":\\", b": ")[:4096]):
            return None
        stored = workspace.store.path(BLOB, blob) if workspace.disk.now(path) != recorded else path
        if not (old := facts.start_of(stored, _LARGEST_DEPFILE)):  # ninja has taken it away
            return "unbroken" if path == self.step.depfile else None
        if b"\0" in old:
            return None
        real, listed = RealPaths(self.step.folder), depfile.prerequisites(old)
        if not (listed and all(os.path.lexists(real[name]) for name in listed)):
            return None
        # One that has been through `sed` has its lines broken where the compiler's own were.
        is_by_product = any(map(facts.is_compiled, self.step.targets)) and b" :" not in old
        is_true = any(self.record.facts.get(real[name]) for name in listed)
        if not (path == self.step.depfile or (is_by_product and is_true)):
            return None
        return next(
            (
                layout
                for layout in depfile.LAYOUTS
                if depfile.laid_out(os.fsdecode(old), layout) == os.fsdecode(old)
                and move.depfile(old, layout) == new
            ),
            None,
        )
