"""`--watch`: builds again after each change that could make a step due."""

import os
from collections.abc import Iterator
from contextlib import closing

from hermetic import project
from hermetic.errors import HermeticError
from hermetic.observed.building import perform
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import Report
from hermetic.server.changes import Changes
from hermetic.steps import facts
from hermetic.steps.account import steps_of
from hermetic.steps.build import Build


def builds(options: Options) -> Iterator[Report]:
    file, has_hurried = project.source_of(options, Probe()).file, False
    while True:
        (probe := Probe()).lstat(probe.realpath(file))
        try:
            report, build = perform(options)
        except HermeticError as error:
            yield Report(error=str(error), error_status=error.status)
            _wait(probe, None)
            continue
        probe = Probe()
        # A step may itself save a source in every build, so we go again at once only one time.
        has_hurried = _note_files(build, probe) and not has_hurried
        yield report
        if not has_hurried:
            _wait(probe, build.workspace.store.root)


def _note_files(build: Build, probe: Probe) -> bool:
    """Notes all that the steps rest on. True if a source was saved while they ran."""
    workspace, paths, products = build.workspace, set(build.driver.build_files()), set[str]()
    for step in steps_of(build):
        record = workspace.records.get(step.key)
        paths.update(step.inputs, step.targets, map(facts.path_of, record.facts if record else ()))
        products.update(step.targets, record.outputs if record else ())
    statuses = {path: probe.lstat(probe.realpath(path)) for path in paths}
    files = (status for path, status in statuses.items() if path not in products and os.path.isfile(path))
    return any(status and status.st_ctime_ns >= workspace.began_ns for status in files)


def _wait(probe: Probe, store: str | None) -> None:
    with closing(Changes(probe)) as changes:
        changes.restart(store)
        changes.wait()
