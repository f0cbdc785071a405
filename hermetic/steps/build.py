"""One build: run the plain tool, answer its shims, and keep a record of each step."""

import itertools
import os
import threading
import time
from collections import defaultdict
from collections.abc import Callable

from hermetic.errors import HermeticError, NoSandboxError
from hermetic.steps import facts, launch, learning, names, replaced, variables
from hermetic.steps.attempt import Attempt, LineResult, Way
from hermetic.steps.cache import Cache, Hit, SharedCache
from hermetic.steps.changes import Changes
from hermetic.steps.decide import Decision, Offer, Verdict, decide, why_due
from hermetic.steps.effects import Effect
from hermetic.steps.inherited import OtherOutputs, StandardInput
from hermetic.steps.launch import NATIVE, TOOL_VARIABLE, tool_setting
from hermetic.steps.session import Session
from hermetic.steps.side import Side
from hermetic.steps.step import UNKNOWN_RECIPE, Driver, Line, Start, Step, Tool, in_order
from hermetic.steps.wire import Peer, words_of
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import Ending
from sandbox.observed.journal import Settings

_MOST_TOOLS = 10_000  # a make may start itself again and again until a file appears
_MOST_REASONS = 20
_PATIENCE = 0.5  # seconds to wait for a make that a recipe has left running

Listener = Callable[["Build", Attempt], None]  # hears of each step that has ended well


class Following:
    """A tool that is running, as the build knows it."""

    def __init__(self, tool: Tool, changes: Changes) -> None:
        self.tool = tool
        self.changes = changes
        self.decisions: dict[Step, Decision] = {}
        self.attempts: dict[Step, Attempt] = {}
        self.plain_lines: dict[int, tuple[Attempt, LineResult]] = {}  # by process


class Build:
    def __init__(
        self,
        session: Session,
        driver: Driver,
        workspace: Workspace,
        shared: SharedCache | None = None,
        concluded: Listener | None = None,
    ) -> None:
        """With `concluded`, the build is hermetic's own command. Without, it stands in for the plain tool."""
        self.driver = driver
        self.workspace = workspace
        self.cache = Cache(workspace, shared)
        self.side = Side(session, workspace)
        self.environment = driver.start.environment
        self.followed: list[Following] = []
        self.attempts: dict[str, Attempt] = {}  # the last for each step, by its key
        self.not_audited: dict[str, str] = {}  # why, by key
        self.signal = 0
        self.began = time.monotonic()
        self._session = session
        self._concluded = concluded
        self._view = Settings(workspace.project.tops, workspace.store.root)
        self._numbers = itertools.count()
        self._tools: dict[str, Following] = {}
        self._parents: dict[str, Step] = {}
        self._has_added = False
        self._earlier: set[str] = set()  # what ended well before the tool was started again
        self._redone: set[str] = set()
        self._lock = threading.RLock()
        self._input, self._outputs = StandardInput(), OtherOutputs()
        session.handler = self._answer
        driver.attach(workspace)
        self._installs = any(names.INSTALL.fullmatch(goal) for goal in driver.goals())
        os.chdir(driver.cwd)

    @property
    def is_stand_in(self) -> bool:
        return self._concluded is None

    def run(self, words: list[str]) -> int:
        """Runs the tool once, and returns its status as wait() gives it."""
        self._earlier = {
            key for key, each in self.attempts.items() if not (each.has_failed or each.only_delegates)
        }
        self._redone, start = set(), len(self.followed)
        quietly = not self.is_stand_in
        status, self.signal = launch.run_tool(
            self.driver.program, words, self.environment, self._session.name, quietly
        )
        self._settle()
        for following in self.followed[start:]:
            for attempt in following.attempts.values():
                is_over = attempt.lines and attempt.lines[-1].status is not None
                if status == 0 and is_over and attempt.has_failed:  # the tool was told to ignore that
                    attempt.lines[-1].status = 0
                    self._conclude(following, attempt)
                elif is_over and not attempt.is_concluded and (attempt.has_failed or os.WIFEXITED(status)):
                    self._conclude(following, attempt)
        self._accept_recipes()
        return status

    def run_alone(self, program: str) -> int:
        """Runs the driver's one command, which no tool starts."""
        start = self.driver.start
        if tool := self.driver.follow(start, None):
            self._tools["alone"] = self.follow(tool, start)
        words = ["hermetic", self._session.name, "alone", "", program, *start.words]
        status, self.signal = launch.run(f"{NATIVE}/shim", words, self.environment, quietly=False)
        self._settle()
        return status

    def _settle(self) -> None:
        self._session.settle(_PATIENCE)
        if self._session.error:
            raise self._session.error

    def _has_run(self, step: Step) -> bool:
        """Whether its target's own commands have run in this build, and not only a make that leads there."""
        return step.key in self._redone or step.key in self._earlier

    def _accept_recipes(self) -> None:
        """A build changes what a dry run prints, as `$^` gains the headers. That is no change of command."""
        records, now = self.workspace.records, defaultdict[str, set[str]](set)
        for step, recipe in self.driver.finish(records, bool(self.attempts)):
            record = records.get(step.key)
            if record and (self._has_run(step) or step.recipe in record.commands):
                now[step.key] |= {step.recipe, recipe}
                if step.recipe == UNKNOWN_RECIPE:
                    record.variables |= step.variables
        for attempt in (attempt for each in self.followed for attempt in each.attempts.values()):
            if attempt.only_delegates and attempt.step.key in records:  # it shares the sub-make's record
                now[attempt.step.key].add(attempt.step.recipe)
        for key, recipes in now.items():
            if not recipes <= {*records[key].commands}:
                records[key].commands = sorted({*records[key].commands, *recipes})
                self.workspace.save(key, records[key])

    def _answer(self, peer: Peer, message: list[bytes]) -> None:
        if message[0] == b"tool":
            start = Start(
                peer.pid, os.fsdecode(message[2]), words_of(message[3]), variables.parse(message[4])
            )
            self._serve_tool(peer, start, self._parents.get(message[1].decode()))
        else:
            _, tool, target, cwd, words, environment, umask, streams = message
            place = os.fsdecode(target), os.fsdecode(cwd)
            line = Line(peer.pid, *place, words_of(words), environment, int(umask), streams.decode())
            self._serve_line(peer, self._tools[tool.decode()], line)

    # Tools

    def follow(self, tool: Tool, start: Start) -> Following:
        self.workspace.disk.forget_host()  # the line that has started it may have done more
        following = Following(tool, self._changes(start))
        self.followed.append(following)
        steps = [step for step in tool.steps if step.recipe and step.targets]
        if not (self.is_stand_in or self.workspace.options.plan):
            self.not_audited |= learning.learn(
                self.side,
                self.workspace,
                tool,
                following.changes,
                lambda step: self._has_run(step) or step.key in self.not_audited,
            )
        for step in steps:
            record = self.workspace.records.get(step.key)
            if record and self._has_run(step) and step.recipe not in record.commands:
                record.commands.append(step.recipe)  # another make has just made it, with other variables
                record.variables = following.changes.variables(step)
            following.decisions[step] = decide(step, self.workspace, following.changes)
        return following

    def _changes(self, start: Start) -> Changes:
        if not self._installs:
            return Changes(self.workspace, start.environment)
        files = (file for file in self.driver.build_files() if not file.endswith(names.DEPFILES))
        newest = max((facts.modified(file) or 0 for file in files), default=0)
        return Changes(self.workspace, start.environment, newest)

    def follow_all(self) -> None:
        """Follows the top tool and all that it would start, without running any."""
        pending: list[tuple[Start, Step | None]] = [(self.driver.start, None)]
        for start, parent in pending:
            if len(pending) < _MOST_TOOLS and (tool := self.driver.follow(start, parent)):
                self.follow(tool, start)
                pending += self.driver.below(tool)

    def _serve_tool(self, peer: Peer, start: Start, parent: Step | None) -> None:
        if launch.is_fake_root():
            self.workspace.warn(
                "under fakeroot the steps run with no sandbox and no cache, and are not audited"
            )
            return peer.send("")
        if not (tool := self.driver.follow(start, parent)):
            return peer.send("")
        following, name = self.follow(tool, start), str(next(self._numbers))
        self._tools[name] = following
        for step, (verdict, reasons, _) in following.decisions.items():
            if verdict is Verdict.HOLD:
                self.workspace.warn(
                    f"{step.name} may be out of date, but was left alone: {'; '.join(reasons)}"
                )
            elif verdict is Verdict.LEAVE and not reasons:
                learning.adopt(self.workspace, step, following.changes)
        added = [step for step, decision in following.decisions.items() if decision.verdict is Verdict.ADD]
        self._has_added |= any(os.path.lexists(step.targets[0]) for step in added)
        peer.send(name, *tool.add_runs(added))
        following.changes = self._changes(start)
        while True:
            pid, status = map(int, peer.receive())
            if pid in following.plain_lines and not os.WIFSTOPPED(status):
                attempt, result = following.plain_lines.pop(pid)
                result.status = status
                self._line_ended(following, attempt)

    # Lines

    def _serve_line(self, peer: Peer, following: Following, line: Line) -> None:
        with self._lock:
            step = following.tool.step_of(line)
            starts_tool = following.tool.starts_tool(step, line)
            if not starts_tool and self._is_done_already(step, following):
                return peer.send("replay", "0", "", "")
            attempt = following.attempts.get(step) or self._begin(following, step, starts_tool)
        decision = decide(
            step,
            self.workspace,
            following.changes,
            Offer(self._input.foreseen(step, line), attempt, self.cache, starts_tool),
        )
        for reason in filter(
            None, decision.reasons if decision.verdict is Verdict.RUN or not attempt.reasons else ()
        ):
            if reason not in attempt.reasons and len(attempt.reasons) < _MOST_REASONS:
                attempt.reasons.append(reason)
        if decision.verdict is Verdict.PLAIN:
            return self._run_plain(peer, following, attempt, line, starts_tool)
        if step.has_result and (
            attempt.is_concluded or not any(each.way is not Way.PLAIN for each in attempt.lines)
        ):
            self.workspace.mark_started(step.key)
        if not (decision.hit and self._replay(peer, following, attempt, line, decision.hit)):
            self._observe(peer, following, attempt, line)

    def _is_done_already(self, step: Step, following: Following) -> bool:
        """When the tool goes round again, only what rests on a redone step is to run a second time."""
        if step.key not in self._earlier or step.key in self._redone:
            return False
        is_added = step in following.decisions and following.decisions[step].verdict is Verdict.ADD
        record, needs = self.workspace.records.get(step.key), in_order([step], lambda each: each.needs)
        is_always_due = step.forced or not all(map(os.path.lexists, step.targets))
        used = {*(each.key for each in needs), *(record.facts if record and not is_always_due else ())}
        return not is_added and self._redone.isdisjoint(used)

    def _begin(self, following: Following, step: Step, starts_tool: bool) -> Attempt:
        workspace = self.workspace
        attempt = following.attempts[step] = self.attempts[step.key] = Attempt(step, workspace)
        if not starts_tool:
            self._redone.add(step.key)
        if not (step.plain or step.stands_alone or self._has_added):
            replaced.keep_edited(workspace, attempt)
        if not (step.plain or step.stands_alone):
            planned = following.decisions.get(step)
            foreseen = (
                planned.reasons
                if planned and attempt.previous and planned.verdict is not Verdict.HOLD
                else ()
            )
            attempt.reasons = [*foreseen] or why_due(step, workspace, set())
            if planned and planned.verdict is Verdict.ADD:
                attempt.owed = planned.reasons[0]
        return attempt

    def _run_plain(
        self, peer: Peer, following: Following, attempt: Attempt, line: Line, starts_tool: bool
    ) -> None:
        if self._has_added and not (attempt.lines or starts_tool):
            replaced.keep(self.workspace, attempt, attempt.step.targets)
        attempt.lines.append(result := LineResult(Way.PLAIN))
        following.plain_lines[line.pid] = attempt, result
        settings = []
        if starts_tool:
            self._parents[parent := str(next(self._numbers))] = attempt.step
            path = variables.parse(line.environment).get("PATH", os.defpath)
            setting = tool_setting(self.driver.program, self._session.name, parent)
            settings = [f"PATH={NATIVE}/bin:{path}", f"{TOOL_VARIABLE}={setting}"]
        has_console = attempt.step.has_console and not (self.is_stand_in or self.workspace.options.as_json)
        peer.send("plain", *settings, descriptors=[1] if has_console else [])

    def _replay(self, peer: Peer, following: Following, attempt: Attempt, line: Line, hit: Hit) -> bool:
        paths = (output.path for output in hit.trace.outputs)
        copies = replaced.keep(self.workspace, attempt, paths) if self._has_added else {}
        try:
            seen, logs = self.cache.replay(hit)
        except OSError:  # the command will meet the same, and say so in its own words
            return False
        replaced.mention(self.workspace, attempt, copies)
        way = Way.FETCHED if hit.is_remote else Way.REPLAYED
        attempt.lines.append(LineResult(way, 0, seen, b"".join(logs), hit.key, hit.name, hit.trace.depends))
        attempt.absorb(seen)
        self._line_ended(following, attempt)
        peer.send("replay", "0", *logs)
        return True

    def _observe(self, peer: Peer, following: Following, attempt: Attempt, line: Line) -> None:
        workspace = self.workspace
        attempt.lines.append(
            result := LineResult(Way.OBSERVED, key=self.cache.keys(line.cwd, line.umask, line.words).exact)
        )
        if workspace.options.require_cached:
            attempt.error, result.status = (
                f"it is not cached: {'; '.join(attempt.reasons) or 'it has not run before'}",
                1 << 8,
            )
            return peer.send("replay", "1", "", "")
        reads, writes = self._input.reads(peer.pid), self._outputs.writes()
        view = replaced.guarded(self._view, workspace, attempt) if self._has_added else self._view
        try:
            ran = self._session.observe(peer, view)
        except NoSandboxError as error:
            if not self.is_stand_in:
                raise
            workspace.warn(f"{error} Its steps ran with no sandbox and no cache.")
            attempt.lines.pop()
            return self._run_plain(peer, following, attempt, line, False)
        except HermeticError as error:
            attempt.error, result.status = str(error), 1 << 8
            raise
        replaced.mention(workspace, attempt, ran.journal.copies)
        result.status, result.log = ran.status, b"".join(ran.logs)
        result.seen = seen = workspace.harvester.observe(
            ran.journal, ran.remark, variables.parse(line.environment), line.umask, logs=ran.logs
        )
        if self._input.reads(peer.pid) != reads:
            seen.effects.add(Effect.INPUT)
        if self._outputs.writes() != writes:
            seen.effects.add(Effect.OUTSIDE)
        attempt.absorb(seen)
        if not (ran.status or seen.effects) and attempt.step.has_result and attempt.has_source():
            result.trace = self.cache.keep(seen, self._input.foreseen(attempt.step, line), ran.logs)
        self._line_ended(following, attempt)
        peer.send("")

    def _line_ended(self, following: Following, attempt: Attempt) -> None:
        """Concludes a step at the survey's last line. make does not say, so `run` sees to the rest."""
        attempt.ended = time.monotonic()
        if attempt.lines[-1].way in (Way.PLAIN, Way.OBSERVED):
            self.workspace.disk.forget_host()
        if attempt.has_failed or len(attempt.lines) >= attempt.step.lines:
            self._conclude(following, attempt)

    def _conclude(self, following: Following, attempt: Attempt) -> None:
        workspace, step = self.workspace, attempt.step
        if all(line.way is Way.PLAIN for line in attempt.lines):
            # The record may be that of a rule for the same target, in the make that this one has started.
            if not (
                step.starts_tool
                and any(each.recipe and not each.starts_tool for each in self.driver.makers(step.key))
            ):
                workspace.save(step.key, None)
        else:
            record = attempt.record(
                Ending.FAILED if attempt.has_failed else Ending.DONE, following.changes.variables(step)
            )
            if attempt.has_failed:  # it may have left a target that the tool takes for up to date
                was_killed = os.WIFSIGNALED(attempt.lines[-1].status or 0)
                record.owed = "its last run was cut short" if was_killed else attempt.owed
            elif attempt.is_replayable():
                record.traces = [[line.key, line.trace] for line in attempt.lines if line.trace]
                for key, trace in record.traces:
                    self.cache.offer(key, trace)
            workspace.save(step.key, record)
            if not attempt.is_concluded:
                attempt.count()
        if self._concluded and not (attempt.was_shown or attempt.has_failed):
            attempt.was_shown = True
            with self._lock:
                self._concluded(self, attempt)
        attempt.is_concluded = True
