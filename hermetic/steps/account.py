"""Turns a build's attempts and records into the rows of its report."""

import os
import signal
from collections.abc import Iterable

from hermetic.probe import digest_of
from hermetic.report import Status, TargetResult
from hermetic.steps import variables
from hermetic.steps.attempt import Attempt, Way
from hermetic.steps.build import Build
from hermetic.steps.cache import Hit
from hermetic.steps.decide import Verdict, why_due
from hermetic.steps.effects import Effect
from hermetic.steps.side import umask
from hermetic.steps.step import Line, Step, Tool, in_order

_NOTHING = digest_of(b"")  # the tree of a step that has left no file


def steps_of(build: Build) -> dict[Step, Tool]:
    """One step for each target. Of several makes that know a target, the one that ran it counts."""
    chosen: dict[str, tuple[Step, Tool]] = {}
    for following in build.followed:
        for step in (*following.tool.steps, *following.attempts):
            known = chosen.get(step.key)
            if step.name and (
                known is None or step in following.attempts or (step.recipe and not known[0].recipe)
            ):
                chosen[step.key] = step, following.tool
    return dict(chosen.values())


def _status(attempt: Attempt) -> Status:
    if attempt.has_failed:
        return "failed"
    if attempt.lines[-1].status is None:
        return "skipped"
    ways = {line.way for line in attempt.main_lines}
    if Way.OBSERVED in ways or Way.PLAIN in ways:
        return "ran" if Way.OBSERVED in ways else "ran-outside"
    return "remote-hit" if Way.FETCHED in ways else "shallow-hit"


def _failure(status: int) -> str:
    if os.WIFSIGNALED(status):
        return f"killed by {signal.Signals(os.WTERMSIG(status)).name}"
    return f"exit status {os.WEXITSTATUS(status)}"


def result_of(build: Build, step: Step) -> TargetResult:
    workspace, attempt = build.workspace, build.attempts.get(step.key)
    record = workspace.records.get(step.key)
    file, line = build.driver.place(step, troubled=bool(attempt and attempt.has_failed))
    tree = digest_of(ascii(sorted(record.outputs.items())).encode()) if record else _NOTHING
    result = TargetResult(step.name, "deep-hit", file, line, tree, deps=deps_of(step), is_run=bool(record))
    result = result._replace(verified=is_verified(build, step))
    if step.key in build.not_audited and not attempt:
        error = (
            f"it was not audited, since it fails when it is run on the side: {build.not_audited[step.key]}"
        )
        return result._replace(status="skipped", error=error, is_run=True)
    if not (attempt and attempt.lines):
        return result
    status = _status(attempt)
    if (
        attempt.only_delegates and status != "failed"
    ):  # the rules of the make that it starts account for the work
        return result
    is_hit = status.endswith("-hit")
    return result._replace(
        status=status,
        tree=None if status in ("failed", "skipped") else tree,
        started=attempt.began - build.began,
        seconds=attempt.ended - attempt.began,
        reasons=() if is_hit else tuple(attempt.reasons),
        is_run=True,
        log=os.fsdecode(b"".join(line.log for line in attempt.lines)),
        error=attempt.error or _failure(attempt.lines[-1].status or 0) if status == "failed" else None,
    )


def is_verified(build: Build, step: Step) -> bool:
    record = build.workspace.records.get(step.key)
    return bool(record and record.traces and record.depends == {})


def deps_of(step: Step) -> tuple[str, ...]:
    """The nearest steps that have a name."""
    near = in_order(step.waits_for(), lambda each: () if each.name else each.waits_for())
    return tuple(dict.fromkeys(each.name for each in near if each.name not in ("", step.name)))


def results(build: Build, steps: Iterable[Step], has_failed: bool) -> list[TargetResult]:
    rows, broken, goals = [], set[Step](), build.driver.goals()
    for step in steps:
        row = result_of(build, step)
        blocker = next((each for each in step.waits_for() if each in broken), None)
        if (
            has_failed
            and step.key not in build.attempts
            and (blocker or why_due(step, build.workspace, set()))
        ):
            error = (
                f"its dependency {blocker.name} failed"
                if blocker and blocker.name
                else "the build has stopped"
            )
            row = row._replace(status="skipped", tree=None, error=error, is_run=bool(step.recipe))
        if row.tree is None:
            broken.add(step)
        if row.is_run or not step.recipe or step.name in goals or step.starts_tool:
            rows.append(row)
    return rows


def _asks_remote(build: Build, tool: Tool, step: Step) -> list[str]:
    """What the remote cache has for a due step, as far as its first command that writes a file."""
    script = tool.script(step) if build.cache.shared and step.targets and not step.plain else None
    for words in script.commands if script else ():
        block = variables.block_of(script.environment if script else {})
        line = Line(0, "", step.folder, words, block, umask(), "f=-")
        found = build.cache.find(Attempt(step, build.workspace), line, step.forced)
        if not isinstance(found, Hit):
            return found[-1:]
        if found.trace.outputs:
            return [f"it would come from {'the remote cache' if found.is_remote else 'the store'}"]
    return []


def forecast(build: Build, explains: bool) -> list[TargetResult]:
    """What a build would do, and why. For a step that is up to date, why it last ran."""
    workspace, running, rows = build.workspace, set[Step](), {}
    for following in build.followed:
        for step in following.tool.steps:
            verdict, reasons, _ = following.decisions.get(step) or (Verdict.LEAVE, (), None)
            record, due = workspace.records.get(step.key), why_due(step, workspace, running)
            effect = Effect[record.effect] if record and record.effect else None
            row = result_of(build, step)._replace(is_run=bool(step.recipe) and not step.starts_tool)
            if due or verdict is Verdict.ADD:
                is_next = running.isdisjoint(step.waits_for())
                remote = _asks_remote(build, following.tool, step) if explains and is_next else []
                running.add(step)
                known = reasons if record or step.plain else ()
                unnamed = [
                    reason for reason in due if not (known and reason.endswith("newer than its target"))
                ]
                row = row._replace(
                    status="skipped", tree=None, reasons=tuple(dict.fromkeys([*known, *unnamed, *remote]))
                )
            elif explains and record:
                held = [f"it would run, but {reasons[-1]}"] if verdict is Verdict.HOLD else []
                row = row._replace(reasons=(*record.reasons, *held))
            if explains and effect and not any(effect.value in reason for reason in row.reasons):
                row = row._replace(
                    reasons=(*row.reasons, f"it is never answered from the cache: {effect.value}")
                )
            if step.name and (step.name not in rows or row.tree is None):
                rows[step.name] = row
    return list(rows.values())
