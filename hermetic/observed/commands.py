"""`hermetic exec`: one command as an observed step, and what `verify` does with those that were run so."""

import os
import re
import shutil
import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager

from hermetic.formats.command import Commands, project_of, step_for
from hermetic.options import Options
from hermetic.report import Report, printable
from hermetic.steps import launch, sharing, variables
from hermetic.steps.build import Build
from hermetic.steps.session import Session
from hermetic.steps.step import Step
from hermetic.steps.workspace import Workspace, store_of
from hermetic.store import step_records

_BOOK = "exec "  # these records are kept apart, since no step of make or ninja has made their files
_NOT_FOUND = 127 << 8


@contextmanager
def _opened(driver: Commands, options: Options) -> Iterator[Build]:
    with closing(Session()) as session, closing(Workspace(driver.project, options, _BOOK)) as workspace:
        build = Build(session, driver, workspace, sharing.shared_cache(workspace))
        with closing(build.cache):
            yield build


def run(options: Options, words: tuple[str, ...]) -> int:
    """The command's status, as wait() gives it."""

    def say(text: str) -> None:
        print(f"hermetic: {printable(text)}", file=sys.stderr, flush=True)

    environment = launch.environment_in(options.cwd)
    os.chdir(options.cwd)
    if not (program := shutil.which(words[0])):
        say(f"{words[0]}: there is no such program, or it may not be run")
        return _NOT_FOUND
    if launch.must_stay_plain() and not options.require_cached:
        launch.become(program, [*words])
    step = step_for(options.cwd, words, environment)
    with _opened(Commands(project_of(options, words), options.cwd, {step: words}), options) as build:
        status, workspace = build.run_alone(program), build.workspace
        if (record := workspace.records.get(step.key)) and record.traces:
            redact = variables.Redactor(environment, "\0{}\0")
            record.words = [*map(redact, (step.folder, *words))]
            workspace.save(step.key, record)
            sharing.publish(workspace, build.cache, [step])
    for attempt in build.attempts.values():
        if attempt.error:
            say(f"{step.name}: {attempt.error}")
    for warning in workspace.warnings:
        say(f"warning: {warning}")
    return status


def were_run(options: Options) -> bool:
    """Whether this checkout has any record of `exec`."""
    project = project_of(options)
    return os.path.exists(step_records.path_of(store_of(project, options), _BOOK + project.tops[0]))


def verify(options: Options, report: Report) -> Report:
    """Adds the commands to the report whose results are still what they would give."""
    from hermetic.reports.progress import Progress
    from hermetic.steps import account
    from hermetic.steps.verify import verify as rerun

    if report.error:
        return report
    commands: dict[Step, tuple[str, ...]] = {}
    driver, cwd = Commands(project_of(options), options.cwd, commands), launch.cwd()
    with _opened(driver, options) as build:
        for key, record in build.workspace.records.items():
            if record.words and record.traces:
                folder, *words = (
                    re.sub("\0(.*?)\0", lambda name: os.getenv(name[1], ""), each) for each in record.words
                )
                step, environment = step_for(folder, words, build.environment), launch.environment_in(folder)
                why = "a variable in it has changed" * (step.key != key)
                if why := why or build.cache.why_outdated(record, environment, folder):
                    build.workspace.warn(
                        f"`{record.text}` is not verified: {why} since `hermetic exec` ran it"
                    )
                else:
                    commands[step] = tuple(words)
        rerun(build, dict.fromkeys(commands, driver), report, Progress(sys.stderr).reran)
        report.targets = [*report.targets, *(account.result_of(build, step) for step in commands)]
        sharing.publish(build.workspace, build.cache, commands)
    os.chdir(cwd)
    report.warnings = [*dict.fromkeys((*report.warnings, *build.workspace.warnings))]
    return report
