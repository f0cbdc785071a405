"""Opens the driver, the workspace and the sandbox for one command."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress

from hermetic import frontends, project
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.source import Source
from hermetic.steps import launch
from hermetic.steps.build import Build, Listener
from hermetic.steps.session import Session
from hermetic.steps.sharing import shared_cache
from hermetic.steps.step import Driver
from hermetic.steps.workspace import Workspace


def _driver(session: Session, source: Source, options: Options) -> Driver:
    match frontends.format_in(source):
        case "make":
            from hermetic.make import driver as make

            return make.open_driver(session, source, options)
        case "ninja":
            from hermetic.ninja import driver as ninja

            return ninja.open_driver(source, options)
        case _:
            from hermetic.formats.catalyst import CatalystDriver

            return CatalystDriver(source, options)


@contextmanager
def opened(options: Options, listener: Listener = lambda *_: None) -> Iterator[Build]:
    """A build that has yet to start. Within it, the current folder is the tool's."""
    cwd = launch.cwd()
    with ExitStack() as stack:
        session = stack.enter_context(closing(Session()))
        driver = _driver(session, project.source_of(options, Probe()), options)
        workspace = stack.enter_context(closing(Workspace(driver.project, options)))
        build = Build(session, driver, workspace, shared_cache(workspace), listener)
        stack.callback(build.cache.close)
        try:
            yield build
        finally:
            with suppress(OSError):
                os.chdir(cwd)
