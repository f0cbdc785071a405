"""Finds a trace that can stand in for a command, and stores the traces of those that ran."""

import os
import stat
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from typing import NamedTuple, Protocol

from hermetic.probe import digest_of
from hermetic.steps import facts, names, portable, restore, variables
from hermetic.steps.attempt import Attempt
from hermetic.steps.harvest import Observation
from hermetic.steps.moving import NEUTRAL, Move, placed
from hermetic.steps.step import INPUT_WAITS, Line
from hermetic.steps.workspace import Workspace
from hermetic.store import step_traces
from hermetic.store.objects import BLOB
from hermetic.store.records import Record
from hermetic.store.step_records import StepRecord
from hermetic.store.step_traces import Output, StepTrace
from paths import stamp

# Raise it with any change to what a step sees or to what counts as a fact, so that older traces miss.
_VERSION = 1
_MACHINE = os.uname().machine
_LARGEST_DUMP = 1 << 20  # bytes of an output that is searched for the environment
EVERY_VARIABLE = "*"  # among the hashes of a trace's environment, if the command printed all of it


class SharedCache(Protocol):
    """A remote cache. A fault of the server is a warning and a miss."""

    uploads: bool
    accepts_only_verified: bool

    def candidates(self, key: str, now: Callable[[str, str], str]) -> list[str]:
        """Traces to try, now in the store with their fact sets. `now` gives the present value of a fact."""

    def why_missed(self, key: str) -> str:
        """For when it has no candidate."""

    def fetch(self, trace: str) -> None:
        """Put the trace's blobs in the store."""

    def publish(self, key: str, trace: str, is_verified: bool) -> None:
        """Upload it, if the settings allow."""

    def withdraw(self, key: str, trace: str) -> None:
        """It has failed verification."""

    def close(self) -> None:
        """Wait for the uploads."""


class Keys(NamedTuple):
    """What a command's traces are listed under."""

    exact: str  # in this checkout
    portable: str  # in any; "" if this one's path is too odd for that


class Hit(NamedTuple):
    key: str
    name: str
    trace: StepTrace
    is_remote: bool


class Cache:
    def __init__(self, workspace: Workspace, shared: SharedCache | None) -> None:
        self._workspace = workspace
        self._store = workspace.store
        self._disk = workspace.disk
        self.shared = shared
        tops = workspace.project.tops
        self.to_neutral = Move(tops, placed(tops, NEUTRAL))
        self._to_here = self.to_neutral.back()

    def close(self) -> None:
        if self.shared:
            self.shared.close()

    def keys(self, cwd: str, umask: int, words: tuple[str, ...]) -> Keys:
        def key(tops: Iterable[str], cwd: str, words: tuple[str, ...]) -> str:
            return f"step {digest_of(ascii((_VERSION, _MACHINE, tuple(tops), cwd, umask, words)).encode())}"

        move = self.to_neutral
        neutral = move.words(words)
        can_move = not (move.is_untried or (move.is_awkward and neutral != words)) and move.path(cwd) != cwd
        return Keys(
            key(move.places, cwd, words), key(move.places.values(), move.path(cwd), neutral) * can_move
        )

    def find(self, attempt: Attempt, line: Line, only_verified: bool) -> Hit | list[str]:
        """A hit, or else why the newest trace is none: in the store, and in the remote cache."""
        keys, misses = self.keys(line.cwd, line.umask, line.words), dict[bool, str]()
        for key, name, is_remote in self._candidates(keys):
            trace = None if name in self._store.record(key).rejected else self._store.trace(StepTrace, name)
            if not trace or (trace.depends is None and (only_verified or key == keys.portable)):
                continue
            if key == keys.portable:
                trace = portable.moved(trace, self._to_here)._replace(above=trace.above or [])
            if is_remote and self.shared and self.shared.accepts_only_verified and trace.depends != {}:
                reason = "it is not verified"
            else:
                reason = self._why_not(trace, attempt, line) or self._why_lost(name, trace, is_remote)
            if not reason:
                return Hit(key, name, trace, is_remote)
            misses.setdefault(
                is_remote, f"the remote cache's result does not fit: {reason}" if is_remote else reason
            )
        if self.shared:
            misses.setdefault(True, self.shared.why_missed(keys.exact))
        return [*filter(None, misses.values())]

    def _candidates(self, keys: Keys) -> Iterator[tuple[str, str, bool]]:
        def now(key: str, like: str) -> str:
            return self._disk.now(self._to_here.path(key), like)

        for key in filter(None, keys):
            yield from ((key, name, False) for name in self._store.record(key).shallow)
        for key in filter(None, keys):
            yield from ((key, name, False) for name in self._store.older_steps(key, now))
        for key in filter(None, keys):
            if self.shared:
                self._workspace.open()
                yield from ((key, name, True) for name in self.shared.candidates(key, now))

    def _why_lost(self, name: str, trace: StepTrace, is_remote: bool) -> str:
        if is_remote and self.shared:
            if self._workspace.options.plan:
                return ""
            self.shared.fetch(name)
        return "" if all(map(self._has_blob, trace.blobs)) else "the store has lost its outputs"

    def _why_not(self, trace: StepTrace, attempt: Attempt, line: Line) -> str:
        workspace, relative = self._workspace, self._workspace.relative
        if any(trace.logs) and not _fits(trace, line.streams):
            return "its output goes to another kind of stream"
        if line.streams[2:] == INPUT_WAITS != trace.streams[2:]:  # a read that finds nothing cannot be seen
            return "there is something on its standard input now"
        if trace.above is not None and not trace.suits_awkward_paths and self._is_awkward(line):
            return "it has passed only at a path with no link, space or the like"
        for path in attempt.declared:
            if path not in trace.facts:
                return f"it now declares {relative(path)}"
        broken = self._disk.broken(trace.facts)
        if attempt.step.stands_alone and _is_fresh_checkout(trace, self._disk):
            broken = (key for key in broken if key[0] != facts.EXAMINED)
        for key in broken:
            return f"{relative(facts.path_of(key))} changed"
        for path in portable.found_above(trace, workspace.project.tops):
            return f"it would find {path}"
        # The tool found the step due because of such a file, and only the step knows what that means.
        for path in attempt.newer_than_target(trace):
            return f"{relative(path)}, which it does not open, is newer than its target"
        host, before = workspace.fact_set(trace.host), workspace.fact_set(trace.environment)
        if host is None or before is None:
            return "the store has lost part of its trace"
        for key in self._disk.broken_in(trace.host, host):
            return f"{facts.path_of(key)} changed"
        for name in self._changed_variables(trace, before, line):
            return f"the variable {name} changed"
        for output in trace.outputs:
            if not self._may_replace(output, trace, attempt):
                return f"{relative(output.path)} is not as hermetic left it"
        return ""

    def _is_awkward(self, line: Line) -> bool:
        logical = variables.parse(line.environment).get("PWD", line.cwd)
        return self.to_neutral.is_awkward or (logical != line.cwd and os.path.realpath(logical) == line.cwd)

    def why_outdated(self, record: StepRecord, environment: Mapping[str, str], cwd: str) -> str:
        """Why a rerun here and now could not be expected to give what a record's one command gave."""
        workspace, trace = self._workspace, self._store.trace(StepTrace, record.traces[0][1])
        sets = [workspace.fact_set(name) for name in (trace.host, trace.environment)] if trace else []
        if not trace or sets[0] is None or sets[1] is None:
            return "the store has lost its trace"
        used = {path: value for path, value in (record.facts | sets[0]).items() if value[:1] == facts.READ}
        for path in self._disk.broken(used):
            return f"{workspace.relative(path)} has changed"
        line = Line(0, "", cwd, (record.text,), variables.block_of(environment), 0, "")
        for name in self._changed_variables(portable.moved(trace, self._to_here), sets[1], line):
            if not names.PASSING_VARIABLES.fullmatch(name):
                return f"the variable {name} has changed"
        return ""

    def _changed_variables(self, trace: StepTrace, before: dict[str, str], line: Line) -> Iterator[str]:
        move = None if trace.above is None else self.to_neutral
        differing = variables.differing(before, variables.hashes_of_line(line.environment, line.cwd, move))
        if EVERY_VARIABLE in differing:
            yield from (name for name in differing if name != EVERY_VARIABLE)
        elif differing:
            yield from (name for name in differing if name in self._workspace.options.pass_env)
            read = self._searched(trace)
            yield from self._workspace.mentions.named(differing, line.text, *read, trace.programs)

    def _searched(self, trace: StepTrace) -> tuple[dict[str, str], list[variables.FileSet]]:
        """The project's files and the others that may name a variable. So may an output that copies it."""
        written = {self._store.path(BLOB, blob): blob for blob in trace.blobs}
        at_hand = variables.FileSet(
            "", {path: blob for path, blob in written.items() if os.path.exists(path)}
        )
        return variables.files_read(trace.facts), [self._workspace.host_files(trace.host), at_hand]

    def _may_replace(self, output: Output, trace: StepTrace, attempt: Attempt) -> bool:
        """A command may spare a file that it finds, so a hit replaces only what is known to be a product."""
        path = output.path
        if (
            not self._workspace.harvester.is_inside(path)
            or os.path.realpath(folder := os.path.dirname(path)) != folder
        ):
            return False
        if output.kind == step_traces.HARD_LINK and not self._workspace.harvester.is_inside(output.content):
            return False
        try:
            status = os.lstat(path)
        except OSError:
            return True
        if stat.S_ISREG(status.st_mode) and output.kind == step_traces.FILE and status.st_nlink > 1:
            return False  # the command may write through to the other names
        known = trace.facts.get(path)
        if known is not None and not (
            stat.S_ISREG(status.st_mode) and known[:1] in (facts.EXISTS, facts.SIZED)
        ):
            return True  # it is just what the command found
        is_replaced = output.kind == step_traces.FILE or known is None
        if not stat.S_ISREG(status.st_mode) or (is_replaced and stat.S_IMODE(status.st_mode) != output.mode):
            return False  # a file that is written into keeps its mode
        if facts.is_compiled(path):
            return True
        # It asked about the file, and may have gone by its time, as `cp -u` does.
        step = attempt.step
        if known and not (path in step.targets or path in attempt.written or path == step.depfile):
            return False
        return self._disk.now(path) in (attempt.left_true(output), attempt.known_output(path))

    def _has_blob(self, blob: str) -> bool:
        try:
            path = self._store.path(BLOB, blob)
            return self._disk.digest(path, stamp(os.lstat(path))) == blob
        except OSError:
            return False

    def replay(self, hit: Hit) -> tuple[Observation, list[bytes]]:
        """Raises OSError."""
        trace = hit.trace
        if trace.above is not None and (trace.depfiles or any(trace.logs)):
            with self._workspace.writing() as store:
                trace = portable.with_texts_moved(trace, self._to_here, store)
            if trace is hit.trace:
                raise OSError("the store cannot be written")
        logs = [self._store.get(BLOB, log) or b"" if log else b"" for log in trace.logs]
        restore.restore(self._store, trace.outputs)
        host = self._workspace.fact_set(trace.host) or {}
        updated = {each.path for each in trace.outputs if trace.facts.get(each.path, "")[:1] == facts.READ}
        return Observation(trace.facts, host, trace.readers, trace.programs, trace.outputs, updated), logs

    def keep(self, seen: Observation, line: Line, logs: list[bytes]) -> str | None:
        """Stores a command's outputs and trace before anything changes them. `offer` then lists it."""
        workspace = self._workspace
        with workspace.writing() as store:
            files = [output for output in seen.outputs if output.kind == step_traces.FILE]
            if not all(map(self._keep_file, files)):
                return None
            environment = variables.hashes_of_line(line.environment, line.cwd)
            if _prints_environment(line, logs, files):
                environment = environment | {EVERY_VARIABLE: ""}
            sets = workspace.put_facts(seen.host), workspace.put_facts(environment)
            text = line.text
            spelled = sorted(name for name in environment if name.partition("_")[0] in text)
            blobs = [store.put(BLOB, log) if log else "" for log in logs]
            return store.put_trace(
                StepTrace(
                    seen.facts, seen.readers, seen.programs, *sets, spelled, seen.outputs, line.streams, blobs
                )
            )
        return None

    def _keep_file(self, output: Output) -> bool:
        if self._has_blob(output.content):
            with suppress(PermissionError):  # it may be another user's
                os.utime(self._store.path(BLOB, output.content))  # so that `gc` spares it
            return True
        staged = self._store.lease.new_path()
        restore.copy(output.path, staged, output.mode & 0o644 | 0o600)
        if self._disk.now(output.path).partition(":")[2] != output.content:
            return False
        self._store.install(staged, self._store.path(BLOB, output.content), output.content)
        return True

    def for_sharing(self, name: str) -> str | None:
        """The trace less the variables that it cannot rest on. Even a hash can give a weak password away."""
        workspace, trace = self._workspace, self._store.trace(StepTrace, name)
        host, known = (
            (workspace.fact_set(each) for each in (trace.host, trace.environment)) if trace else (None, None)
        )
        if trace is None or host is None or known is None or EVERY_VARIABLE in known:
            return None
        read = self._searched(portable.moved(trace, self._to_here))
        named = {*workspace.mentions.named(known, "", *read, trace.programs)}
        named.update(trace.spelled, workspace.options.pass_env)
        with workspace.writing() as store:
            environment = workspace.put_facts({name: known[name] for name in known if name in named})
            return store.put_trace(trace._replace(environment=environment))
        return None

    def offer(self, key: str, trace: str, is_verified: bool = False) -> None:
        def change(record: Record) -> None:
            record.promote(trace, None)
            if is_verified:
                record.mark_verified(trace)

        if is_verified or self._store.record(key).shallow[:1] != [trace]:
            with self._workspace.writing() as store:
                store.update(key, change)

    def drop(self, key: str, trace: str) -> None:
        """Call it while `writing`, as `reject` too."""
        self._store.update(key, lambda record: record.drop(trace))

    def reject(self, key: str, trace: str) -> None:
        self._store.update(key, lambda record: record.reject(trace))
        if self.shared and (shared := self.for_sharing(trace)):
            self._store.update(key, lambda record: record.reject(shared))
            self.shared.withdraw(key, shared)


def _is_fresh_checkout(trace: StepTrace, disk: facts.Facts) -> bool:
    """Whether every file that the command asked about has a new time, and none that it wrote is there.

    The order of the times is then as good as random, so `test -f` and `ls -t` say nothing new.
    """
    files = [output.path for output in trace.outputs if output.kind == step_traces.FILE]
    times = {key: value for key, value in trace.facts.items() if key[0] == facts.EXAMINED}
    return bool(files) and not any(map(os.path.lexists, files)) and [*disk.broken(times)] == [*times]


def _fits(trace: StepTrace, streams: str) -> bool:
    """What went to one of two like streams can also go to a single one."""
    is_joined = streams[1] == "=" and trace.streams[:2] == streams[0] * 2 and not all(trace.logs)
    return is_joined or trace.streams[:2] == streams[:2]


def _prints_environment(line: Line, logs: list[bytes], files: list[Output]) -> bool:
    """`env` and its like use variables that they have no name for."""
    texts = [*logs, *(facts.start_of(output.path, _LARGEST_DUMP) for output in files)]
    pairs = [
        pair.partition(b"=")[::2]
        for pair in line.environment.split(b"\0")
        if pair.startswith((b"PATH=", b"HOME="))
    ]
    return bool(pairs) and any(all(name in text and value in text for name, value in pairs) for text in texts)
