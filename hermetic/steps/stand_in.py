"""What `hermetic-make` and `hermetic-ninja` share: a build with the tool's own output and exit status."""

import gc
import os
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from hermetic.errors import FileError, HermeticError
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.source import Source
from hermetic.steps import launch, passes, sharing
from hermetic.steps.build import Build
from hermetic.steps.session import Session
from hermetic.steps.step import Driver
from hermetic.steps.workspace import Workspace


def stand_in(open_driver: Callable[[Session, Source], Driver], program: str, words: list[str]) -> NoReturn:
    gc.disable()  # a build makes many objects and little garbage
    name, options = f"hermetic-{words[0]}", _options()

    def say(text: str) -> None:
        from hermetic.report import printable

        with suppress(OSError, AttributeError):
            print(f"{name}: {printable(text)}", file=sys.stderr, flush=True)

    try:
        session = Session()
        source = Source("", options.cwd, Probe(), host_paths=options.host_paths, store=options.store)
        driver = open_driver(session, source)
    except HermeticError as error:
        status, _ = launch.run_tool(program, words, launch.environment_in(options.cwd), "", quietly=False)
        if not (status and isinstance(error, FileError)):  # else the tool has said the same in its own words
            say(f"{error}. The build ran with no sandbox and no cache.")
        launch.end_as(status)
    except KeyboardInterrupt:
        launch.end_as(2)
    try:
        workspace, status = Workspace(driver.project, options), 2
    except HermeticError as error:
        say(str(error))
        launch.end_as(2 << 8)
    try:
        build = Build(session, driver, workspace, sharing.shared_cache(workspace))
        status = passes.run(build)
        if build.attempts and not build.signal and (os.isatty(2) or build.cache.shared):
            _judge(build, say)
        build.cache.close()
    except HermeticError as error:
        status = 2 << 8
        say(str(error))
    except KeyboardInterrupt:
        pass
    workspace.close()
    session.close()
    for warning in workspace.warnings:
        say(f"warning: {warning}")
    launch.end_as(status)


def _options() -> Options:
    """The tool's command line has no room for hermetic's options."""

    def listed(variable: str, separator: str) -> tuple[str, ...]:
        return tuple(filter(None, os.environ.get(variable, "").split(separator)))

    return Options(
        launch.cwd(),
        store=os.path.abspath(store) if (store := os.environ.get("HERMETIC_STORE")) else None,
        host_paths=tuple(map(os.path.abspath, listed("HERMETIC_HOST", ":"))),
        pass_env=listed("HERMETIC_PASS_ENV", ","),
        mode="record",
    )


def _judge(build: Build, say: Callable[[str], None]) -> None:
    """Publishes the clean results. On a terminal, it mentions each violation once."""
    from hermetic.steps.account import steps_of
    from hermetic.steps.judge import Judge
    from hermetic.store import memo

    steps, workspace = steps_of(build), build.workspace
    judge, ran = Judge(build, steps), [step for step in steps if step.key in build.attempts]
    judge.judge(ran)
    sharing.publish(workspace, build.cache, ran, {each.target for each in judge.violations})
    known = memo.load(memo.path_of(workspace.store.root, "mentioned")) or set()
    if os.isatty(2) and (new := {violation[:3] for violation in judge.violations} - known):
        file = shlex.quote(os.path.relpath(build.driver.file, workspace.options.cwd))
        say(f"{len(new)} new violation{'s' * (len(new) > 1)}; run `hermetic audit -f {file}` for more")
        with workspace.writing() as store:
            store.remember("mentioned", known | new)
