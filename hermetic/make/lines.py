"""Has the engine find a recipe line in the cache, or run it in the sandbox."""

import os
import re
import shlex
from collections import Counter
from collections.abc import Callable, Mapping

import trio

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.policies.make import MakePolicy
from hermetic.engine.resolution import Resolution
from hermetic.frontends.make import MakeGraph, conventions, environment
from hermetic.graph import InPlace, Target
from hermetic.make.outputs import Outputs
from hermetic.make.placing import is_rebuildable, newest
from hermetic.make.rules import Line, Rule

_MAY_FAIL = re.compile(r"(?m)^\s*(?:@|\$[({]\w+[)}])*\s*-")
_MAKE = Target("make", "", 0)  # what waits for each line
_NOT_FOUND = 127  # a shell's status for a missing program


class Lines:
    def __init__(
        self,
        graph: MakeGraph,
        coordinator: Coordinator,
        policy: MakePolicy,
        outputs: Outputs,
        warn: Callable[[str], None],
    ) -> None:
        self._graph = graph
        self._coordinator = coordinator
        self._policy = policy
        self._outputs = outputs
        self._warn = warn
        self._plan = coordinator.options.plan
        self._counts = Counter[str]()
        self._restoring = trio.Lock()

    async def obtain(
        self, rule: Rule, command: tuple[str, ...], cwd: str, env: Mapping[str, str]
    ) -> Line | None:
        """Adds the line and its writes to the rule. None if it is held back, to run with a later one."""
        coordinator, outputs, text = self._coordinator, self._outputs, command[-1]
        if self._shares_temporary_file(rule, text):
            rule.held.append(shlex.join(command))
            return None
        if rule.held:
            text = " && ".join([*rule.held, shlex.join(command)])
            command, rule.held = ("/bin/sh", "-c", text), []
        target, began = self._add_target(rule, command, cwd, env), len(outputs.placer.changes)
        self._admit(rule, target)
        result = await self._resolve(rule, target)
        if result.status == "ran":
            result = await self._without_old_side_files(rule, result)
        if result.exit_code and outputs.reveal_missed(rule, result):
            self._admit(rule, target)
            result = coordinator.done[target.name] = await coordinator.runner.run(target)
        rule.lines.append(line := Line(text, result, began))
        if result.exit_code and self._can_do_without(rule, result):
            problem = f"{rule.name} was not audited: its recipe fails here ({result.error})"
            self._warn(f"{problem}, and make finds it up to date, so it was left as it is")
            result.status, rule.skipped = "skipped", True
        elif (
            tree := result.tree or self._policy.left_by_failure.get(target.name)
        ) and coordinator.folders.find(tree):
            outputs.absorb(rule, result, tree)
        if lost := self._policy.lost_writes.get(target.name):
            problem = f"{rule.name} wrote {lost[0]}, but the sandbox keeps only the project's own files"
            self._warn(f"{problem}; run this goal with plain make, or pass a --root that holds the file")
        return line

    def _admit(self, rule: Rule, target: Target) -> None:
        incidentals = self._outputs.incidentals(rule, target.command[-1])
        self._policy.admit(target.name, self._outputs.overlay(rule), incidentals)

    async def _without_old_side_files(self, rule: Rule, first: Resolution) -> Resolution:
        """After plain make, a recipe may compare a side file with its own and leave it, as gfortran does.

        That looks like reading a source. It is not one if the line, run without it, writes the same bytes.
        """
        suspects = self._outputs.unexplained_reads(rule, first)
        target, done, hidden = first.target, self._coordinator.done, rule.hidden
        while suspects:
            rule.hidden = hidden | suspects.keys()
            self._admit(rule, target)
            del done[target.name]
            trial = await self._resolve(rule, target)
            if (remade := self._outputs.remade(trial, suspects)) == suspects:
                trial.reasons, trial.shown = first.reasons, min(first.shown, len(trial.log))
                return trial
            suspects, rule.hidden, done[target.name] = remade, hidden, first
            self._admit(rule, target)
        return first

    def _add_target(self, rule: Rule, command: tuple[str, ...], cwd: str, env: Mapping[str, str]) -> Target:
        """A rule's first line has its name, and the others are NAME#2 and so on."""
        self._counts[rule.name] += 1
        name = rule.name if self._counts[rule.name] == 1 else f"{rule.name}#{self._counts[rule.name]}"
        passed = {*self._graph.passed, *rule.make.database.exported}
        self._graph.targets[name] = Target(
            name,
            *rule.place,
            command,
            cwd=self._policy.project.relative(cwd) or "",
            env=environment.for_line(command[-1], cwd, env, passed),
            cache=not rule.always,
            group=rule.name,
            in_place=InPlace(),
            fail=self._out_of_bounds(rule, cwd),
        )
        return self._graph.targets[name]

    def _shares_temporary_file(self, rule: Rule, text: str) -> bool:
        """Each run has a /tmp of its own, so lines that pass a file through it must be one run."""
        later = rule.entry.commands[rule.offered :]
        if any(conventions.starts_make(line, self._graph.program) for line in later):
            return False
        named = re.findall(r"(?<![\w./])/(?:var/)?tmp/[\w./-]+", " ".join([*rule.held, text]))
        private = (path for path in named if self._policy.project.relative(path) is None)
        return any(path in line for path in private if not os.path.isdir(path) for line in later)

    def _out_of_bounds(self, rule: Rule, cwd: str) -> str | None:
        for path in [cwd] if rule.entry.phony else [cwd, rule.path]:
            if self._policy.project.relative(path) is None:
                return f"{path} is not in the project; pass a --root that holds it"
        return None

    async def _resolve(self, rule: Rule, target: Target) -> Resolution:
        coordinator = self._coordinator
        if self._plan and (blocker := self._would_run_first(rule)):
            return Resolution(target, "skipped", reasons=(f"its dependency {blocker} would run first",))
        (result,) = await coordinator.depend(_MAKE, [target.name])
        if result.tree and not self._plan and not coordinator.folders.materialise(result.tree):
            async with self._restoring:
                await coordinator.build([target.name])  # it fetches the lost tree, or runs the line again
        return coordinator.done[target.name]

    def _would_run_first(self, rule: Rule) -> str | None:
        for other in (rule, *sorted(rule.upstream(), key=lambda other: other.name)):
            if any(line.result.status == "skipped" for line in other.lines):
                return other.name
        return None

    def _can_do_without(self, rule: Rule, result: Resolution) -> bool:
        """Whether plain make would have kept the target, and never come to this failure."""
        if rule.due:
            return result.exit_code == _NOT_FOUND and self._outputs.placer.copy_from_vpath(rule)
        if self._outputs.placer.is_ours(rule.path):
            return self._outputs.placer.is_done_once(rule)
        if result.exit_code == _NOT_FOUND:
            return True
        if self._outputs.placer.was_placed(rule.path):  # the recipe has worked here before
            return False
        facts = result.trace.facts if result.trace else ()
        inputs = (fact.path for fact in facts if self._policy.project.relative(fact.path))
        stale = newest(filter(os.path.isfile, inputs)) > newest([rule.path])
        return not (stale or is_rebuildable(rule.path) or _MAY_FAIL.search(rule.entry.recipe or ""))
