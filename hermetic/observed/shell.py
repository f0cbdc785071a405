"""`hermetic shell` for a step: a shell on the side, with the step's folder and environment."""

import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace

from hermetic.errors import UsageError
from hermetic.observed.building import perform
from hermetic.observed.opening import opened
from hermetic.options import Options
from hermetic.report import Report, printable
from hermetic.steps.build import Build
from hermetic.steps.step import Step, Tool


def open_shell(options: Options, shell: Sequence[str], settings: Mapping[str, str]) -> tuple[Report, int]:
    """The report of building what the step waits for, and the shell's own exit status."""
    with opened(replace(options, plan=True)) as build:
        _, step = _asked_for(build)
        needs = tuple(filter(None, map(build.driver.goal_for, step.waits_for())))
        report = Report(build.workspace.project.root, build.driver.file, build.driver.format, options.mode)
    if needs and (report := perform(replace(options, targets=needs))[0]).error_status:
        return report, 0
    with opened(options) as build:
        tool, step = _asked_for(build)
        print(f"{printable(step.name)} runs: {printable(step.text, chr(10))}", file=sys.stderr)
        script = tool.script(step)
        environment = {**(script.environment if script else build.environment), **settings}
        return report, os.waitstatus_to_exitcode(
            build.side.attach(list(shell), step.folder, environment)
        ) & 0xFF


def _asked_for(build: Build) -> tuple[Tool, Step]:
    tool, goals = build.driver.follow(build.driver.start, None), build.driver.goals()
    step = next((step for step in tool.steps if step.name in goals), None) if tool else None
    if not (tool and step):
        raise UsageError(f"{build.workspace.options.targets[0]} is not a step; `hermetic targets` lists them")
    if not step.recipe:
        example = "".join(f", such as {each.name}" for each in step.needs[:1])
        raise UsageError(f"{step.name} runs nothing itself; name one of its dependencies{example}")
    return tool, step
