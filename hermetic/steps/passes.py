"""Runs the tool until no step is left stale by the build itself.

A step may read a generated file that the build file does not tie it to. If that file is made later, the tool
has passed the step by, and has to go round again.
"""

import os
import sys
from functools import cache

from hermetic.steps import facts
from hermetic.steps.build import Build
from hermetic.steps.changes import Changes
from hermetic.steps.decide import Verdict, decide
from hermetic.steps.order import Order
from hermetic.steps.step import Step

_MOST_PASSES = 6


def run(build: Build) -> int:
    """The tool's last status, as wait() gives it."""
    driver, workspace, tried = build.driver, build.workspace, list[set[tuple[str, str]]]()
    status = build.run(driver.command())
    while not build.signal and os.WIFEXITED(status) and build.attempts:
        _forget_passing_changes(build)
        mends = workspace.options.recording and not build.is_stand_in
        early = _failed_too_early(build) if status and mends else []
        wanted = {
            (step.name, workspace.relative(path))
            for step, path in early or ([] if status else _overtaken(build))
        }
        if not wanted:
            break
        name, path = min(wanted)
        if tried.count(wanted) > bool(early) or len(tried) == _MOST_PASSES:
            workspace.warn(f"{name} may be out of date: it runs before {path} is made, every time")
            break
        tried.append(wanted)
        print(
            f"hermetic: {name} uses {path}, which has been made since; going round again",
            file=sys.stderr,
            flush=True,
        )
        for step, path in early:  # it may have left a target that the tool takes for up to date
            workspace.records[step.key].owed = f"it ran before {workspace.relative(path)} was made"
        makers = (maker for _, path in early for maker in driver.makers(path) if not maker.plain)
        if goals := sorted({goal for maker in makers if (goal := driver.goal_for(maker))}):
            build.run(driver.command(goals, keep_going=True))
        status = build.run(driver.command(keep_going=bool(early)))
    return status


def _written(build: Build) -> dict[str, Step]:
    return {path: attempt.step for attempt in build.attempts.values() for path in attempt.written}


def _forget_passing_changes(build: Build) -> None:
    """Updates the facts that the build itself removes, or changes in a later step, every time."""
    workspace, written, order, exists = build.workspace, _written(build), Order(), cache(os.path.lexists)
    seen = {step.key: step for each in build.followed for step in each.decisions}
    seen |= {key: attempt.step for key, attempt in build.attempts.items()}
    for key, step in seen.items():
        if (record := workspace.records.get(key)) and record.ended >= workspace.began_ns:  # run, or learned
            gone = {key for key, value in record.facts.items() if value and not exists(facts.path_of(key))}
            later = [
                path
                for path in record.facts.keys() & written.keys()
                if record.facts[path] and order.precedes(step, written[path])
            ]
            now = record.facts | {path: workspace.disk.now(path, record.facts[path]) for path in later}
            now = {path: value for path, value in now.items() if path in written or path not in gone}
            for listed in [
                path for path in now if path[0] == facts.LISTING
            ]:  # as with another job's scratch file
                folder, names = facts.path_of(listed), now[listed].split("\0")[1:]
                now[listed] = facts.listing([name for name in names if exists(f"{folder}/{name}")])
            if now != record.facts:
                record.facts = now
                workspace.save(key, record)


def _overtaken(build: Build) -> list[tuple[Step, str]]:
    """The steps that have become stale in this build, each with a file that another step has written."""
    workspace, written, found = build.workspace, _written(build), []
    changes = Changes(workspace, build.environment)
    for step in {step.key: step for each in build.followed for step in each.decisions}.values():
        record = workspace.records.get(step.key)
        if record and not written.keys().isdisjoint(record.facts) and os.path.lexists(step.targets[0]):
            paths = [change.path for change in changes.of_files(record) if change.path in written]
            if paths and decide(step, workspace, changes).verdict is Verdict.ADD:
                found.append((step, paths[0]))
    return found


def _failed_too_early(build: Build) -> list[tuple[Step, str]]:
    """The failed steps, each with a path that it missed because it does not wait for its maker."""
    workspace, written, order, found = build.workspace, _written(build), Order(), []
    for key, attempt in build.attempts.items():
        record = workspace.records.get(key)
        for path, value in record.facts.items() if record and attempt.has_failed else ():
            makers = [written[path]] if path in written else build.driver.makers(path) if not value else []
            makers = [maker for maker in makers if maker.key != key and not maker.plain and maker.recipe]
            is_new = not value or (path in written and workspace.disk.now(path, value) != value)
            if makers and is_new and not any(order.are_ordered(maker, attempt.step) for maker in makers):
                found.append((attempt.step, path))
    return found
