"""The one rule: the plain tool decides what is due. hermetic may add a run, or answer one from the cache."""

import os
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple

from hermetic.steps import facts
from hermetic.steps.attempt import Attempt
from hermetic.steps.cache import Cache, Hit
from hermetic.steps.changes import Change, Changes
from hermetic.steps.effects import Effect
from hermetic.steps.step import Line, Step, in_order
from hermetic.steps.workspace import Workspace
from hermetic.store.step_records import Ending, StepRecord


class Verdict(Enum):
    LEAVE = auto()  # it runs if the plain tool finds it due
    HOLD = auto()  # it is stale, but a run could lose someone's work
    ADD = auto()  # it is made due
    PLAIN = auto()  # the command runs with no sandbox
    RUN = auto()  # it is observed
    HIT = auto()  # it is replayed


class Decision(NamedTuple):
    verdict: Verdict
    reasons: tuple[str, ...]
    hit: Hit | None = None


class Offer(NamedTuple):
    """A command that the tool has found due."""

    line: Line
    attempt: Attempt
    cache: Cache
    starts_tool: bool


def decide(step: Step, workspace: Workspace, changes: Changes, offer: Offer | None = None) -> Decision:
    """Asked about each step before its tool starts, and then about each command that the tool offers."""

    def because(verdict: Verdict, *reasons: str) -> Decision:
        return Decision(verdict, reasons)

    no_cache = workspace.options.no_cache
    if step.plain:
        return because(
            Verdict.PLAIN if offer else Verdict.LEAVE, f"it runs outside the sandbox: {step.plain}"
        )

    if offer:
        if offer.starts_tool:
            return because(Verdict.PLAIN, "it runs outside the sandbox: it starts make")
        if no_cache:
            return because(Verdict.RUN, "the cache is turned off")
        # Whoever forced it knows of an input that we cannot see, unless `verify` has shown otherwise.
        is_forced = step.forced or _needs_what_is_never_made(step)
        found = offer.cache.find(offer.attempt, offer.line, only_verified=is_forced)
        if isinstance(found, Hit):
            return Decision(Verdict.HIT, ("all that it rests on is as in an earlier run",), found)
        return because(Verdict.RUN, *(["it runs in every build"] if is_forced else found))

    record = workspace.records.get(step.key)
    if record is None:
        return because(Verdict.LEAVE, "hermetic has not seen it run")
    effect = Effect[record.effect] if record.effect else None
    if effect and effect.forbids_added_runs:
        return because(Verdict.LEAVE, f"it runs only when the plain tool runs it: {effect.value}")
    if step.forced:
        return because(Verdict.LEAVE, "it runs in every build")
    if record.ending == Ending.STARTED:
        return because(Verdict.ADD, "its last run was cut short")
    if record.owed:
        return because(Verdict.ADD, record.owed)

    time = facts.modified(step.targets[0])
    is_file = time is not None and not os.path.isdir(step.targets[0])
    changed = list(changes.of_step(step, record))
    may_be_edited = record.ending == Ending.LEARNED
    if is_file and time != record.time:  # the plain tool or a person has written the target since
        missable = _missable(changed, step, record, changes, time or 0)
        was_due = any(record.ended < (facts.modified(path) or 0) <= (time or 0) for path in step.inputs)
        if (
            was_due
            and not changed
            and facts.is_compiled(step.targets[0])
            and _holds_other_bytes(step, record, changes)
        ):
            return because(Verdict.ADD, "it has since been made in another way from the same files")
        may_be_edited = not (
            was_due or any(each.path in step.inputs for each in changed if each not in missable)
        )
        changed = missable
    if no_cache and not effect:
        changed.append(Change("the cache is turned off"))
    reasons = tuple(dict.fromkeys(each.reason for each in changed))
    if all(each.path in step.inputs and _is_newer(each, time or 0) for each in changed):
        return because(Verdict.LEAVE, *reasons)  # the plain tool sees all that for itself
    if may_be_edited and not facts.is_compiled(step.targets[0]) and _holds_other_bytes(step, record, changes):
        return because(Verdict.HOLD, *reasons, "its target may have been edited")
    if (
        time == record.time
        and record.ending == Ending.DONE
        and (path := changes.edited_side_file(step, record))
    ):
        return because(
            Verdict.HOLD, *reasons, f"{workspace.relative(path)}, which it writes, has been edited"
        )
    if time is not None and not is_file and not step.inputs:
        return because(Verdict.HOLD, *reasons, "its target is a folder, which its recipe may expect to make")
    return because(Verdict.ADD, *reasons)


def _missable(
    changed: list[Change], step: Step, record: StepRecord, changes: Changes, time: int
) -> list[Change]:
    """The changes that whoever wrote the target at `time` may have missed."""
    is_same = not _holds_other_bytes(step, record, changes)  # then it may only have been touched
    is_compiled, known = facts.is_compiled(step.targets[0]), {*step.inputs, *record.listed}
    return [
        each
        for each in changed
        if _came_after(each, time) or (is_same and each.path not in known) or (is_compiled and not each.path)
    ]


def _needs_what_is_never_made(step: Step) -> bool:
    near = in_order(step.needs, lambda each: each.needs if each.passes_on else ())
    return any(each.recipe and not any(map(os.path.lexists, each.targets)) for each in near)


def _is_newer(change: Change, time: int) -> bool:
    """A file that is gone is as new as its folder."""
    if not change.path:
        return False
    return (facts.modified(change.path) or facts.modified(os.path.dirname(change.path)) or 0) > time


def _came_after(change: Change, time: int) -> bool:
    """This goes by the time that no program can set."""
    with suppress(OSError):
        return max(os.stat(change.path).st_ctime_ns, os.lstat(change.path).st_ctime_ns) > time
    return _is_newer(change, time)


def _holds_other_bytes(step: Step, record: StepRecord, changes: Changes) -> bool:
    def digest(value: str) -> str:
        return value.partition(":")[2]

    return any(
        digest(changes.now(path)) not in ("", digest(record.outputs.get(path, ""))) for path in step.targets
    )


def why_due(step: Step, workspace: Workspace, running: set[Step]) -> list[str]:
    """Why the plain tool would run a step, given those before it that would. It is only a forecast."""
    if step.forced:
        return ["it runs in every build"]
    times = [facts.modified(path) for path in step.targets]
    if step.recipe and None in times:
        return [f"{workspace.relative(step.targets[times.index(None)])} does not exist"]
    if first := [need for need in step.needs if need in running]:
        return [f"its dependency {need.name} would run first" for need in first]
    oldest, record = min(filter(None, times), default=0), workspace.records.get(step.key)
    newer = (path for path in step.inputs if step.recipe and (facts.modified(path) or 0) > oldest)
    # If it has run since and left its target alone, the tool may know that too.
    return [
        f"{workspace.relative(path)} is newer than its target"
        for path in newer
        if not (
            record
            and record.facts.get(path)
            and next(workspace.disk.broken({path: record.facts[path]}), None) is None
        )
    ]
