"""Catches up with what the plain tool has built while hermetic was not watching."""

import os
from collections.abc import Callable, Iterator

from hermetic.steps import facts, variables
from hermetic.steps.changes import Changes
from hermetic.steps.decide import Verdict, decide, why_due
from hermetic.steps.effects import Effect
from hermetic.steps.side import Side, in_parallel
from hermetic.steps.step import Step, Tool
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import Ending


def learn(
    side: Side, workspace: Workspace, tool: Tool, changes: Changes, is_done: Callable[[Step], bool]
) -> dict[str, str]:
    """Runs each step on the side that is up to date, but whose target hermetic did not see made.

    Returns why each that fails there does, by its key.
    """
    problems = {}

    def learn_one(step: Step) -> None:
        is_due = (
            step.key in workspace.records and decide(step, workspace, changes).verdict is not Verdict.LEAVE
        )
        if not is_due and (problem := _learn(side, workspace, tool, step, changes)):
            problems[step.key] = problem

    unknown = (step for step in _unknown(workspace, tool) if not is_done(step))
    in_parallel(learn_one, unknown, workspace.options.jobs)
    return problems


def _unknown(workspace: Workspace, tool: Tool) -> Iterator[Step]:
    running = set[Step]()
    for step in tool.steps:
        record, can_run = workspace.records.get(step.key), step.recipe and not step.plain
        if why_due(step, workspace, running):
            running.add(step)
            # It may only wait for a forced step, and turn out not to be due. It must not go unaudited.
            only_waits = all(need.forced or not need.recipe for need in step.needs)
            if can_run and only_waits and not (record or why_due(step, workspace, set())):
                yield step
        elif can_run and all(map(os.path.lexists, step.inputs)):
            target = step.targets[0]
            if not (
                record and (record.effect or record.time == facts.modified(target) or os.path.isdir(target))
            ):
                yield step


def _learn(side: Side, workspace: Workspace, tool: Tool, step: Step, changes: Changes) -> str | None:
    """Gives a record to a step that the plain tool has run. Returns why it cannot, if it cannot."""
    with side.run(tool, step) as run:
        if run is None:
            return None
        if run.attempt.has_failed:
            return run.log.strip().rpartition("\n")[2] or "it failed"
        run.attempt.previous = None
        record = run.attempt.record(Ending.LEARNED, changes.variables(step))
    record.reasons = ["the plain tool found it due"]

    def is_newer(path: str) -> bool:
        return (facts.modified(path) or 0) > record.time

    same = [path for path, value in record.outputs.items() if workspace.disk.now(path) == value]
    # It wrote the same bytes as it found, so that was its own product.
    if record.effect == Effect.UPDATE.name and {*record.updated} <= {*same}:
        run.attempt.lines[0].seen.effects.discard(Effect.UPDATE)
        record.effect, record.updated = effect.name if (effect := run.attempt.effect()) else "", []
    if all(path in same for path in step.targets):
        record.ending = Ending.DONE
    elif newer := next(filter(is_newer, variables.files_read(record.facts)), None):
        if step.inputs or facts.is_compiled(step.targets[0]):
            record.owed = f"{workspace.relative(newer)}, which it reads, is newer than its target"
        else:  # it may be a file to edit, such as config.h, so this leads only to a warning
            record.facts[newer] = facts.UNKNOWN
    workspace.save(step.key, record)
    return None


def adopt(workspace: Workspace, step: Step, changes: Changes) -> None:
    """If the plain tool has remade the target since an input changed, go by the files as they are now."""
    record, time = workspace.records[step.key], facts.modified(step.targets[0])
    if time and time != record.time and not os.path.isdir(step.targets[0]) and any(changes.of_files(record)):
        # The plain tool remakes a target only for a file that it knows of. Otherwise it may have been edited.
        if any(change.path in (*step.inputs, *record.listed) for change in changes.of_files(record)):
            record.outputs = {path: changes.now(path) for path in record.outputs}
        record.facts = {key: changes.now(key, value) for key, value in record.facts.items()}
        record.ending, record.time, record.traces, record.depends = Ending.LEARNED, time, [], None
        workspace.save(step.key, record)
