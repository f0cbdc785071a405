"""One step in one build: its lines as the tool starts them, and the record that they add up to."""

import os
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from hermetic.depfile import prerequisites
from hermetic.steps import facts
from hermetic.steps.effects import Effect, first_of
from hermetic.steps.harvest import SPECIAL_OUTPUT, Observation
from hermetic.steps.step import RealPaths, Step
from hermetic.steps.workspace import Workspace
from hermetic.store import step_traces
from hermetic.store.step_records import Ending, StepRecord
from hermetic.store.step_traces import Output, StepTrace


class Way(Enum):
    PLAIN = auto()
    OBSERVED = auto()
    REPLAYED = auto()
    FETCHED = auto()  # replayed from the remote cache


@dataclass
class LineResult:
    way: Way
    status: int | None = None  # as wait() gives it; None while it runs
    seen: Observation = field(default_factory=Observation)
    log: bytes = b""
    key: str = ""
    trace: str | None = None
    depends: dict[str, str] | None = None  # of a replayed trace


class Attempt:
    def __init__(self, step: Step, workspace: Workspace) -> None:
        self.step = step
        self.previous = workspace.records.get(step.key)
        self.lines: list[LineResult] = []
        self.reasons: list[str] = []
        self.error = ""  # of hermetic's own
        self.began = self.ended = time.monotonic()
        self.owed = ""  # why its run was added, which still holds if it fails
        self.is_concluded = self.was_shown = False
        self.listed: list[str] = []
        self.written: dict[str, str] = {}  # by its lines so far, with the fact that each left true
        self._workspace = workspace
        self._target_time = facts.modified(step.targets[0]) if step.targets else None
        self.declared = self._inside(step.inputs)

    def _inside(self, paths: Sequence[str]) -> list[str]:
        """With where each link leads."""
        ends = (os.path.realpath(path) for path in paths if os.path.islink(path))
        return [path for path in (*paths, *ends) if self._workspace.harvester.is_inside(path)]

    @property
    def has_failed(self) -> bool:
        return bool(self.lines and self.lines[-1].status)

    @property
    def main_lines(self) -> list[LineResult]:
        """A recipe's lines may go different ways. Those that wrote its targets say most."""
        targets = self.step.targets
        writers = [line for line in self.lines if any(each.path in targets for each in line.seen.outputs)]
        return writers or self.lines

    @property
    def only_delegates(self) -> bool:
        """Whether all that it did was to start another make."""
        return self.step.starts_tool and all(line.way is Way.PLAIN for line in self.lines)

    def newer_than_target(self, trace: StepTrace) -> Iterator[str]:
        """The files that the command only looked at or declared, and that are newer than the old target."""
        if self._target_time is not None:
            for path, value in trace.facts.items():
                is_unopened = value[:1] == facts.SEEN and path not in self.written
                if is_unopened and (facts.modified(path) or 0) > self._target_time:
                    yield path
            outside = (path for path in self.step.inputs if path not in trace.facts or os.path.isdir(path))
            yield from (path for path in outside if (facts.modified(path) or 0) > self._target_time)

    def known_output(self, path: str) -> str | None:
        """What hermetic has seen this step leave at `path`."""
        if path in self.written or not self.previous or self.previous.ending == Ending.LEARNED:
            return self.written.get(path)
        return self.previous.outputs.get(path)

    def left_true(self, output: Output, upper: str = "") -> str:
        if output.kind == step_traces.FILE:
            return f"{facts.SEEN}{output.mode:o}:{output.content}"
        if output.kind in (step_traces.HARD_LINK, SPECIAL_OUTPUT):
            return self._workspace.disk.now(upper + output.path)
        return {step_traces.FOLDER: facts.FOLDER, step_traces.LINK: facts.LINK + output.content}.get(
            output.kind, ""
        )

    def absorb(self, seen: Observation, upper: str = "") -> None:
        """Adds what only the step knows to what one of its lines did."""
        step, disk = self.step, self._workspace.disk
        if step.depfile and any(output.path == step.depfile for output in seen.outputs):
            real, tops = RealPaths(step.folder), tuple(self._workspace.project.tops)
            listed = prerequisites(facts.start_of(upper + step.depfile, 1 << 28))
            self.listed = [real[name] for name in listed if name[:5] != "/usr/" or name.startswith(tops)]
        self._forget_own_times(seen)
        for path in (*step.targets, step.depfile, *self.written):  # whatever these hold, it is the step's own
            if seen.facts.get(path, "")[:1] == facts.REPLACED:
                seen.facts[path] = facts.EXISTS
        outputs = {output.path: self.left_true(output, upper) for output in seen.outputs}
        for path in (*self.declared, *self._inside(self.listed)):
            if path not in seen.facts and path not in outputs:
                seen.facts[path] = disk.now(path)
        if any(map(self._is_update, seen.updated - seen.appended)) or any(
            path not in self.written and (path in seen.updated or not self._was_looked_for(path))
            for path in seen.appended
        ):
            seen.effects.add(Effect.UPDATE)
        self.written |= outputs

    def _forget_own_times(self, seen: Observation) -> None:
        """A file that one line has just written and the next one moves is dated now, like any output."""
        earlier = (output for line in self.lines[:-1] for output in line.seen.outputs if output.time is None)
        for path in {output.path for output in earlier} & {output.path for output in seen.outputs}:
            time = seen.facts.get(facts.TIME + path)
            if time and any(str(output.time) == time for output in seen.outputs):
                del seen.facts[facts.TIME + path]
                seen.outputs = [
                    each._replace(time=None) if str(each.time) == time else each for each in seen.outputs
                ]

    def _is_update(self, path: str) -> bool:
        """A step may well compare a file with what it made last time, and then replace it."""
        if path in self.step.targets or path in self.written:
            return False
        previous = self.previous
        return not (previous and path in previous.outputs and previous.effect != Effect.UPDATE.name)

    def _was_looked_for(self, path: str) -> bool:
        """As by an `rm -f` that found nothing, so that the file starts anew each time."""
        return path in self.step.targets or any(path in line.seen.facts for line in self.lines[:-1])

    def has_source(self) -> bool:
        found = (pair for line in self.lines for pair in line.seen.facts.items())
        return any(
            value[:1] in (facts.READ, facts.SEEN) and path not in self.written for path, value in found
        )

    def effect(self) -> Effect | None:
        return first_of(self._effects())

    def is_replayable(self) -> bool:
        """Whether those of its lines that had no effect of their own may be answered from the cache."""
        whole = (Effect.NO_TARGET, Effect.NO_SOURCE)
        return not any(effect in whole or effect.spoils_other_lines for effect in self._effects())

    def _has_made(self, target: str) -> bool:
        """A recipe may also look at its target, and find it good as it is."""
        if target in self.written or not os.path.lexists(target):
            return bool(self.written.get(target))
        previous = self.previous
        has_before = (
            previous and previous.effect != Effect.NO_TARGET.name and self.step.recipe in previous.commands
        )
        return bool(has_before) or any(target in line.seen.facts for line in self.lines)

    def _effects(self) -> set[Effect]:
        effects = {effect for line in self.lines for effect in line.seen.effects}
        if any(line.way is Way.PLAIN for line in self.lines):
            effects.add(Effect.STARTS_MAKE)
        if not (self.has_failed or self.step.stands_alone or any(map(self._has_made, self.step.targets))):
            effects.add(Effect.NO_TARGET)
        if not self.has_source():
            effects.add(Effect.NO_SOURCE)
        return effects

    def record(self, ending: Ending, variables: dict[str, str]) -> StepRecord:
        step, effect = self.step, self.effect()
        record = StepRecord(
            ending, [step.recipe], step.text, variables, listed=self.listed, reasons=self.reasons
        )
        record.effect = effect.name if effect else ""
        written: set[str] = set()
        for line in self.lines:
            seen = line.seen
            for key, value in seen.facts.items():
                is_better = key not in record.facts or value[:1] == facts.READ
                if (
                    is_better
                    and key[0] not in (facts.TIME, facts.EXAMINED, facts.ORDER, facts.SCRATCH)
                    and facts.path_of(key) not in self.written
                ):
                    record.facts[key] = value
            if seen.host:
                with self._workspace.writing():
                    record.hosts.append(self._workspace.put_facts(seen.host))
            record.readers = seen.readers | record.readers
            record.programs += (program for program in seen.programs if program not in record.programs)
            record.updated += sorted(seen.updated - written)
            written.update(output.path for output in seen.outputs)
        record.facts.pop(step.response_file, None)
        record.declared = [path for path in self.declared if record.facts.get(path, "")[:1] == facts.SEEN]
        record.readers = {path: name for path, name in record.readers.items() if not self._is_passing(path)}
        record.outputs = {path: value for path, value in self.written.items() if value}
        for path in step.targets:  # also one that it has left as it was
            if path not in self.written and (value := self._workspace.disk.now(path)):
                record.outputs[path] = self.known_output(path) or value
            record.facts.pop(path, None)
        record.time = (facts.modified(step.targets[0]) if step.targets else 0) or 0
        if all(line.way is Way.OBSERVED for line in self.lines):
            record.seconds = round(self.ended - self.began, 3)
        checked = [line.depends for line in self.main_lines if line.trace]
        if checked and None not in checked:
            record.depends = {axis: fix for each in checked for axis, fix in (each or {}).items()}
        record.ended = facts.file_clock()
        self._carry_over(record)
        return record

    def count(self) -> None:
        """For `stats`, under a key that is the same in every checkout."""
        tally, step, effect = self._workspace.store.tally, self.step, self.effect()
        if any(line.way in (Way.OBSERVED, Way.PLAIN) for line in self.main_lines):
            is_uncached = effect and not self.has_failed and step.has_result
            tally.ran(step.name, self.ended - self.began, effect.value if effect and is_uncached else "")
        else:
            tally.hit(step.name)

    def _is_passing(self, path: str) -> bool:
        """Whether it is a file outside the project that this build has made, as in /tmp."""
        if self._workspace.harvester.is_inside(path):
            return False
        try:
            return os.stat(path).st_ctime_ns > self._workspace.began_ns
        except OSError:
            return True

    def _carry_over(self, record: StepRecord) -> None:
        """A recipe that goes by `$?` does only part of its work, and the rest of its target is as it was."""
        previous = self.previous
        for path, value in (
            previous.outputs.items() if previous and self.step.recipe in previous.commands else ()
        ):
            if (
                facts.content(record.facts.get(path, "")) == value
            ):  # as `mkdir -p` and `cmp` leave what they find
                record.outputs[path] = value
        if previous and any(path in record.updated or path not in self.written for path in self.step.targets):
            for key, value in previous.facts.items():
                is_lost = value[:1] == facts.READ and record.facts.get(key, "")[:1] != facts.READ
                if is_lost and self._workspace.disk.now(key, value) == value:
                    record.facts[key] = value
