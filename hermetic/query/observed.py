"""The records of observed steps, each of which tells of the run that made the files now on disk."""

import os
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from hermetic.errors import UsageError, did_you_mean
from hermetic.observed.opening import opened
from hermetic.options import Options
from hermetic.query import Traced, Traces
from hermetic.steps import facts
from hermetic.steps.step import Driver, Start, Step, in_order
from hermetic.steps.workspace import Workspace

_MOST_TOOLS = 10_000  # a makefile can start itself without end


def load(options: Options) -> Traces:
    # With no goal, since the top make may not know a target that a sub-make builds.
    with opened(replace(options, targets=(), plan=True)) as build:
        driver, workspace = build.driver, build.workspace
        steps, names = _declared(driver)
        driver.check_file()
        _add_records(workspace, driver.folder, steps, names)
        requested = []
        for word in options.targets:
            spellings = (word, names.get(os.path.normpath(os.path.join(options.cwd, word))))
            if (name := next((each for each in spellings if each in steps), None)) is None:
                raise UsageError(f"no step makes {word}{did_you_mean(word, steps)}")
            requested.append(name)
        return Traces(workspace.project.root, steps, requested)


def _declared(driver: Driver) -> tuple[dict[str, Traced], dict[str, str]]:
    """What the build files say of each step, and the name of the step for each target's path."""
    steps: dict[str, Traced] = {}
    names: dict[str, str] = {}

    def add(step: Step) -> None:
        traced = steps.setdefault(step.name, Traced(is_run=False, has_trace=False))
        traced.is_run |= bool(step.recipe and step.targets and not step.starts_tool)
        traced.watched.update(step.inputs)
        near = in_order(step.needs, lambda each: () if each.name else each.needs)
        traced.deps.update(each.name for each in near if each.name)
        names.update(dict.fromkeys((step.key, *step.targets), step.name))

    pending: list[tuple[Start, Step | None]] = [(driver.start, None)]
    for start, parent in pending:
        if len(pending) < _MOST_TOOLS and (tool := driver.follow(start, parent)):
            named = [step for step in tool.steps if step.name]
            for step in named:
                add(step)
            if parent and parent.name in steps:
                steps[parent.name].deps.update(step.name for step in named)
            pending += driver.below(tool)
    for step in driver.all_steps():
        if step.name:
            add(step)
    return steps, names


def _add_records(workspace: Workspace, folder: str, steps: dict[str, Traced], names: dict[str, str]) -> None:
    """Add what each step has read, and an edge to the step that wrote it, whether declared or not."""
    host_files = cache(lambda name: _files(workspace.fact_set(name) or {}))
    for key in workspace.records.keys() - names.keys():
        if os.path.lexists(key):  # it was built for another goal
            names[key] = os.path.relpath(key, folder)
    records = {names[key]: record for key, record in workspace.records.items() if key in names}
    makers = {path: name for name, record in records.items() for path in record.outputs}
    for name, record in records.items():
        step = steps.setdefault(name, Traced())
        step.has_trace = True
        step.files = _files(record.facts)
        step.seen = {
            path for path, fact in record.facts.items() if path[0] == "/" and fact[:1] == facts.SIZED
        }
        step.hosts = [host_files(each) for each in record.hosts]
        step.watched.update(record.listed)
        step.deps.update(makers[path] for path in step.files if path in makers)


def _files(found: Mapping[str, str]) -> dict[str, str]:
    """The hash of each file that counts by its content."""
    by_content = (facts.READ, facts.SEEN)
    return {
        path: fact.partition(":")[2]
        for path, fact in found.items()
        if path[0] == "/" and fact[:1] in by_content
    }
