"""Runs that have the user's own input and output: `hermetic run` and `hermetic shell`. Never cached."""

import os
import shlex
import shutil
import sys
import tempfile
from dataclasses import replace

from hermetic import build, project
from hermetic.checkout import links
from hermetic.cli.terminal import relayed_terminal
from hermetic.engine import account
from hermetic.engine.resolution import Resolution
from hermetic.engine.settings import RunSettings
from hermetic.errors import UsageError
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import UNDECLARED_HOST_READ, UNDECLARED_WRITE, Report, printable
from hermetic.reports.progress import progress
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from paths import below, patterns, scratch
from sandbox import Spawned

_NAME = "//run"


def run_command(
    command: tuple[str, ...], inputs: tuple[str, ...], options: Options, early: list[Spawned], as_json: bool
) -> Report:
    for pattern in inputs:
        if problem := patterns.problem(pattern):
            raise UsageError(f"-i {pattern}: the pattern {problem}")
    if options.cwd == "/":
        raise UsageError("the whole file system cannot be a workspace; change to the project's folder")

    def advise(_: Target, kind: str, path: str, __: str | None) -> str:
        if kind == UNDECLARED_WRITE:
            return "write it under $HERMETIC_OUT to keep it"
        if kind != UNDECLARED_HOST_READ:
            return f"add -i {shlex.quote(patterns.escape(path))}"
        if inside := below(path, options.cwd):
            return f"read it under /workspace, and add -i {shlex.quote(patterns.escape(inside))}"
        return f"add --host {shlex.quote(path)}"

    on_path = tuple(
        folder
        for folder in os.get_exec_path()
        if any(below(folder, path) is not None for path in options.host_paths)
    )
    target = Target(_NAME, options.cwd, 0, command, inputs=inputs, cache=False)
    graph = Graph(
        "manifest",
        "",
        options.cwd,
        {_NAME: target},
        (_NAME,),
        advise,
        host_paths=options.host_paths,
        host_bin=on_path,
    )
    # A store of its own, so that a command with no output leaves nothing in the folder.
    temporary = tempfile.mkdtemp(prefix="hermetic-")
    try:
        streams = (0, 2 if as_json else 1, 2)
        report, _ = _attach(graph, target, replace(options, store=temporary), Probe(), early, streams)
        result = report.targets[-1]
        kept = _keep(graph, options, result.path) if result.path and os.listdir(result.path) else None
        report.targets[-1] = result._replace(path=kept)
    finally:
        scratch.remove(temporary)
    return report


def _keep(graph: Graph, options: Options, outputs: str) -> str:
    probe = Probe()
    store = Store(project.store_of(graph, options, probe), probe)
    store.open()
    try:
        folders = Folders(store)
        tree = folders.ingest(shutil.copytree(outputs, store.lease.new_path(), symlinks=True))
        store.update(_NAME, lambda record: record.keep(tree))
        store.flush()
    finally:
        store.close()
    if os.access(graph.root, os.W_OK):
        links.prepare(graph, probe)
        links.point(probe, graph.root, _NAME, folders.path(tree))
    return folders.path(tree)


def open_shell(
    options: Options, early: list[Spawned], command: tuple[str, ...], settings: dict[str, str]
) -> tuple[Report, int]:
    """The report, and the shell's own exit status."""
    probe = Probe()
    graph = project.load(options, probe)
    if not (selected := graph.select(options.targets)):
        raise UsageError(f"{options.targets[0]} is a source; name a step")
    target = graph.targets[selected[0]]
    if not target.command:
        example = "".join(f", such as {shlex.quote(dep)}" for dep in target.deps[:1])
        raise UsageError(f"{target.name} runs nothing itself; name one of its dependencies{example}")
    print(f"{printable(target.name)} runs: {printable(shlex.join(target.command), chr(10))}", file=sys.stderr)
    env = {**settings, **target.env}
    shell = replace(target, command=command, env=env, timeout=None, sha256={}, cache=False)
    report, resolution = _attach(graph, shell, replace(options, remote={"exec": "none"}), probe, early, None)
    if resolution.exit_code:  # the user's last command, not a failure of the build
        report.targets = [
            result._replace(status="ran", error=None) if result.name == target.name else result
            for result in report.targets
        ]
    return report, resolution.exit_code


def _attach(
    graph: Graph,
    target: Target,
    options: Options,
    probe: Probe,
    early: list[Spawned],
    streams: tuple[int, int, int] | None,
) -> tuple[Report, Resolution]:
    """Build the target's dependencies, then run it on `streams`, or else on a terminal if we have one."""
    report = account.blank(graph, options)
    report.requested = [target.name]

    async def main() -> Resolution:
        async with build.open_sandbox(graph, options, probe, early) as (store, pool):
            with progress(sys.stderr) as shown:
                async with build.coordinate(graph, options, store, pool, shown, report.warnings) as (
                    coordinator,
                    _,
                ):
                    await coordinator.build(list(target.deps))
                    shown.close()
                    with relayed_terminal(wanted=streams is None) as terminal:
                        settings = RunSettings(streams=streams or terminal or (0, 1, 2), repeatable=False)
                        resolution = await coordinator.runner.run(target, settings)
                    coordinator.account.fill(report, coordinator.done | {target.name: resolution})
                    return resolution

    return report, build.run(main)
