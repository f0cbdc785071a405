"""Follows a make and its sub-makes, and decides whether each line is skipped, sandboxed or run outside."""

import getopt
import os
import re
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

import trio

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.policies.make import MakePolicy
from hermetic.engine.resolution import Resolution
from hermetic.errors import HermeticError
from hermetic.frontends.make import MakeGraph, conventions
from hermetic.frontends.make.database import Database, Entry, survey
from hermetic.graph import Target
from hermetic.make.lines import Lines
from hermetic.make.outputs import Outputs
from hermetic.make.placing import newest
from hermetic.make.relay import Message, Relay, parent_of, stdout_of
from hermetic.make.results import RuleEvents
from hermetic.make.rules import Line, Make, Rule

_FOLLOW, _RUN, _SKIP = "follow", "run", "0"  # replies; a number is the status to exit with
_BUILDS_NOTHING = re.compile(
    r"-[hnpqtv]|--(?:dry-run|just-print|recon|question|touch|version|help|print-data.*)"
)
_STARTS_SHIM = re.compile(r"\$|(?:^|[/ ])(?:(?:ba|da|a|k|mk|z)?sh|python[\d.]*|perl)(?: |$)")
_SUCCESSES = ("ran", "ran-outside", "deep-hit", "shallow-hit", "remote-hit")
_ERROR = re.compile(r"\S+: \*\*\* |g?make(?:\[\d+\])?: Target .* not remade because")


class Session:
    def __init__(
        self,
        graph: MakeGraph,
        coordinator: Coordinator,
        policy: MakePolicy,
        outputs: Outputs,
        events: RuleEvents,
        warn: Callable[[str], None],
        finished: Callable[[Rule], None],
    ) -> None:
        self._graph = graph
        self._policy = policy
        self._outputs = outputs
        self._events = events
        self._warn = warn
        self._finished = finished
        self._plan = coordinator.options.plan
        self._relay = Relay(graph.program)
        self._folder = graph.database.folder
        self._waiting: dict[int, Make | tuple[Rule, Line]] = {}  # by the process that will report the end
        self._open: dict[Rule, None] = {}  # between lines, so they may have ended
        self._made: dict[str, Rule] = {}
        self._lines = Lines(graph, coordinator, policy, outputs, warn)
        self._locks = defaultdict[object, trio.Lock](trio.Lock)
        self.makes: list[Make] = []
        self.rules: list[Rule] = []
        self.errors: list[str] = []  # make's own messages
        self.status = 0
        self.replayable = True  # whether dry runs can tell that it would go the same way again

    async def run(self, flags: list[str], goals: list[str]) -> None:
        arguments = (*flags, *self._graph.arguments, *goals)
        self.status = await self._relay.run(arguments, self._folder, self._answer, self._print)
        self.replayable &= not (self.status or self._relay.called_shell)

    def _print(self, line: str) -> None:
        if not _ERROR.match(line):
            self._events.message(None, line)
        elif not line.endswith(("....", "because of errors.")):  # "Waiting for unfinished jobs...."
            self.errors.append(line)

    async def _answer(self, message: Message) -> str:
        if message.kind == "end":
            return self._end(self._waiting.pop(message.pid, None), message.numbers[0])
        try:
            _ = message.arguments, message.env, message.cwd
        except OSError:  # it has been killed
            return _SKIP
        return await (self._start_make(message) if message.kind == "make" else self._offer(message))

    async def _start_make(self, message: Message) -> str:
        arguments, starter = tuple(message.arguments[2:]), self._waiting.get(message.numbers[0])
        parent = starter[0] if isinstance(starter, tuple) else None
        if parent is None:
            if self.makes:  # it has outlived the line that started it
                return _RUN
            database = self._graph.database
        else:
            options = _options(arguments)
            if any(_BUILDS_NOTHING.fullmatch(option) for option, _ in options):
                self.replayable = False
                return _RUN
            if ("-f", "-") in options:
                self._warn(f"{parent.name} gives make a makefile on its input, so that make was not followed")
                return _RUN
            env = {name: value for name, value in self._env(message).items() if os.environ.get(name) != value}
            env = {name: value for name, value in env.items() if not name.startswith("HERMETIC_MAKE")}
            env["MAKEFILES"] = os.environ.get("MAKEFILES", "")
            database = await trio.to_thread.run_sync(survey, self._graph.program, arguments, message.cwd, env)
        make = Make(database, parent, [each for each in parent.makes if each.ended] if parent else [])
        if parent:
            parent.makes.append(make)
        self.makes.append(make)
        self._events.expect(make)
        self._waiting[message.pid] = make
        for target in database.own_flags:
            problem = f"{self._name(make, target)} has a .SHELLFLAGS of its own, which cannot be followed"
            self._warn(f"{problem}: it is not sandboxed or audited; set the flags for the whole makefile")
            self.replayable = False
        return _FOLLOW if _STARTS_SHIM.search(database.shell) else f"{_FOLLOW}-odd-shell"

    def _env(self, message: Message) -> dict[str, str]:
        """Without the relay's folder, whose name changes from run to run."""
        env = {name: self._plain(value) for name, value in message.env.items()}
        return env | {"PATH": env.get("PATH", "").replace(f"{self._relay.folder}/bin:", "")}

    def _plain(self, text: str) -> str:
        return text.replace(self._relay.make, self._graph.program)

    def _end(self, ended: Make | tuple[Rule, Line] | None, status: int) -> str:
        if isinstance(ended, Make):
            ended.ended = True
            for rule in [rule for rule in self._open if rule.make is ended]:
                if status == 0 or not rule.failure:
                    self._close(rule)
        elif ended:
            rule, line = ended
            result = line.result
            result.seconds = time.monotonic() - result.started
            result.status, result.exit_code = "failed" if status else "ran-outside", status
            self._after(rule, line)
        return _SKIP

    async def _offer(self, message: Message) -> str:
        starter, pid = message.numbers
        make = self._waiting.get(starter)
        if not isinstance(make, Make) or not self._is_recipe(message, make, starter, pid):
            self.replayable = False
            return _RUN
        restarts, _, target = message.env["HERMETIC_MAKE_RULE"].partition(":")
        if restarts != make.restarts:
            async with self._locks[make]:
                if restarts != make.restarts:
                    self._restart(make, await trio.to_thread.run_sync(make.database.again), restarts)
        text = self._plain(message.arguments[-1])
        # Two rules that update one archive, or run one command for two targets, must not overlap.
        shared = make.path(target) if target.endswith(")") else (message.cwd, text)
        async with self._locks[shared]:
            rule = make.rules.get(target) or self._begin(make, target, message)
            rule.offered += 1
            rule.failure = None  # make went on, so it ignored that
            self._open.pop(rule, None)
            if rule.skipped:
                return _SKIP
            if conventions.only_shows_progress(text):
                self._after(rule, None)
                return _SKIP
            recursive = conventions.starts_make(text, self._graph.program)
            if recursive or rule.outside:
                return self._run_outside(rule, text, message, recursive)
            return await self._run_inside(rule, message)

    def _is_recipe(self, message: Message, make: Make, starter: int, pid: int) -> bool:
        """False for $(shell), which newer makes start just like a recipe, and for a make that it started."""
        try:
            if not make.pid and parent_of(pid) == starter:
                make.pid = pid
            stdout = stdout_of(message.pid)
            return pid == make.pid and not (stdout.startswith("pipe:") and stdout != stdout_of(pid))
        except OSError:
            return False

    def _restart(self, make: Make, database: Database, restarts: str) -> None:
        """make has remade a makefile and read them all again."""
        for rule in [rule for rule in self._open if rule.make is make]:
            self._close(rule)
        before = replace(make, rules=make.rules, ended=True)
        for rule in make.rules.values():
            rule.make = before
        if make.parent:
            make.parent.makes.append(before)
        make.earlier, make.rules, make.restarts = [*make.earlier, before], {}, restarts
        make.reread(database)

    def _name(self, make: Make, target: str) -> str:
        return os.path.relpath(os.path.join(make.database.folder, target), self._folder)

    def _begin(self, make: Make, target: str, message: Message) -> Rule:
        entry = make.database.entries.get(target)
        if entry is None or entry.recipe is None:  # the dry run could not tell that a pattern would apply
            entry = make.database.entries[target] = Entry(
                message.env["HERMETIC_MAKE_INPUTS"].split(), recipe=""
            )
        make.rules[target] = rule = Rule(
            make, target, self._name(make, target), entry, make.database.place(target)
        )
        self.rules.append(rule)
        if self._open:
            for earlier in rule.upstream().intersection(self._open):
                if earlier.make is make:
                    self._close(earlier)
        rule.always = entry.phony or any(make.is_forced(name) for name in entry.prerequisites)
        made = -1 if rule.is_member else min(newest([path]) for path in rule.targets)
        rule.due = rule.always or made < 0 or newest(map(make.path, entry.prerequisites)) > made
        rule.outside = conventions.why_outside(target, entry)
        if conventions.is_installing(make.database) and self._writes_elsewhere(rule):
            rule.outside = "it installs"
        if target in make.regenerated:
            rule.outside = "it configures the build"
        sub_makes = [line for line in entry.commands if conventions.starts_make(line, self._graph.program)]
        if not rule.due:
            rule.made_by = self._made.get(rule.path) or next(
                iter(self._outputs.placer.writers.get(rule.path, ())), None
            )
            rule.skipped = bool(rule.made_by or rule.outside) or self._only_has_to_exist(rule)
            if not (rule.skipped or all(map(conventions.only_starts_make, sub_makes))):
                problem = f"{rule.name} was not audited: its recipe mixes $(MAKE) with other work"
                self._warn(
                    f"{problem}, so it runs only when make would run it; give $(MAKE) a line of its own"
                )
                rule.skipped = True
        if not (rule.skipped or rule.always or sub_makes):
            rule.hidden = self._outputs.earlier_outputs(rule)
        return rule

    def _writes_elsewhere(self, rule: Rule) -> bool:
        """Whether its target, or a place that a phony rule copies to, is outside the project."""
        lines = filter(conventions.handles_files, rule.entry.commands) if rule.entry.phony else ()
        words = (word.strip("'\";") for line in lines for word in line.split()[1:])
        paths = (rule.path, *(rule.make.path(word) for word in words if "/" in word and "/dev/" not in word))
        return any(self._policy.project.relative(path) is None for path in paths)

    def _only_has_to_exist(self, rule: Rule) -> bool:
        """A folder, or a placeholder for a depfile that another rule has filled since."""
        if rule.entry.prerequisites:
            return False
        if os.path.isdir(rule.path):
            return all(map(conventions.only_makes_folders, rule.entry.commands))
        return rule.path in rule.make.makefiles and rule.path not in self._outputs.earlier_outputs(rule)

    def _run_outside(self, rule: Rule, text: str, message: Message, recursive: bool) -> str:
        follow = recursive and rule.target not in rule.make.regenerated
        why = rule.outside or "it starts make"
        result = Resolution(Target(rule.name, *rule.place), "skipped", started=time.monotonic())
        result.reasons = (f"it runs outside the sandbox: {why}",)
        line = Line(
            text, result, len(self._outputs.placer.changes), follow and conventions.only_starts_make(text)
        )
        rule.lines.append(line)
        self.replayable &= follow and conventions.always_starts_the_same(text)
        if self._plan and not follow:
            return _SKIP
        if not self._plan:
            self._outputs.placer.place(rule)
        self._waiting[message.pid] = rule, line
        return _FOLLOW if follow else _RUN

    async def _run_inside(self, rule: Rule, message: Message) -> str:
        words = message.arguments[message.arguments.index(self._relay.shim) + 1 :]
        command = tuple(self._plain(word).replace(self._relay.shim, words[0]) for word in words)
        line = await self._lines.obtain(rule, command, message.cwd, self._env(message))
        if self._plan or rule.skipped:
            return _SKIP
        self._after(rule, line)
        if line is None:
            return _SKIP
        self._relay.pass_on(message.pid, line.result.log)
        return _SKIP if line.result.tree else str(line.result.exit_code or 1)

    def _after(self, rule: Rule, line: Line | None) -> None:
        """make does not say which line is the last, so go by the dry run, or else wait for a sign."""
        rule.failure = line if line and line.result.status not in _SUCCESSES else None
        self._open[rule] = None
        if not rule.failure and rule.offered >= len(rule.entry.commands):
            self._close(rule)

    def _close(self, rule: Rule) -> None:
        del self._open[rule]
        if rule.held:
            raise HermeticError(
                f"the recipe of {rule.name} ended early; keep its temporary files in the project"
            )
        rule.failure = None
        if not self._plan:
            self._outputs.placer.place(rule)
        if not rule.makes:
            self._made[rule.path] = rule
        self._finished(rule)


def _options(arguments: tuple[str, ...]) -> list[tuple[str, str]]:
    long = [(word, "") for word in arguments if word.startswith("--")]
    short = [word for word in arguments if not re.match(r"--|-[jlO]", word)]
    try:
        return long + getopt.gnu_getopt(short, "bBC:deE:f:hiI:jklLmno:pqrRsStvwW:")[0]
    except getopt.GetoptError:  # make will say what is wrong
        return long
