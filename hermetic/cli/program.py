"""`hermetic run TARGET`: build it, then become its program."""

import errno
import os
import signal
import sys
from typing import Any

import click

from hermetic import project
from hermetic.cli import flags
from hermetic.cli.output import emit
from hermetic.cli.perform import perform
from hermetic.errors import HermeticError, UsageError
from hermetic.graph import Graph, Target
from hermetic.probe import Probe
from paths import Disk, Patterns

_MOST_NAMED = 5


@click.command()
@flags.target
@flags.project
@flags.jobs
@flags.mode
@click.argument("arguments", metavar="[-- ARG...]", nargs=-1, type=click.UNPROCESSED)
def run_target(arguments: tuple[str, ...], **given: Any) -> int:
    """Build a target and start its program, outside the sandbox."""
    options = flags.options_from(**given)
    report = perform(options)
    if status := emit(report, as_json=False):
        return status
    if not report.requested:
        raise UsageError(f"{options.targets[0]} is a source; name a step")
    graph, name = project.load(options, Probe()), report.requested[0]
    if name not in graph.targets:
        raise UsageError(f"{options.targets[0]} is a source; name a step")
    if project.is_observed(options):
        program = _program(graph, graph.targets[name], graph.root, list(graph.targets[name].outputs))
    else:
        folder = next(target.path for target in report.targets if target.name == name) or ""
        found = Disk().find(folder, Patterns(["**"]), Patterns()) if folder else ()
        program = _program(graph, graph.targets[name], folder, [path for path, _ in found])
    os.chdir(options.cwd)
    sys.stdout.flush()
    for ignored_by_python in (signal.SIGPIPE, signal.SIGXFSZ):
        signal.signal(ignored_by_python, signal.SIG_DFL)
    try:
        try:
            os.execv(program, [program, *arguments])
        except OSError as error:
            if error.errno != errno.ENOEXEC:
                raise
            os.execv("/bin/sh", ["sh", program, *arguments])  # a script with no #! line, as a shell runs it
    except OSError as error:
        cause = "its interpreter was not found" if error.errno == errno.ENOENT else error.strerror
        raise HermeticError(f"{program} cannot be started: {cause}") from None


def _program(graph: Graph, target: Target, folder: str, outputs: list[str]) -> str:
    files = sorted(path for path in outputs if os.path.isfile(f"{folder}/{path}"))
    programs = [path for path in files if os.access(f"{folder}/{path}", os.X_OK)]
    if target.main:
        if target.main in programs:
            return f"{folder}/{target.main}"
        problem = "is not executable; chmod +x it" if target.main in files else "is not among its outputs"
        problem = f"has main = {target.main}, which {problem}"
    elif len({os.path.realpath(f"{folder}/{path}") for path in programs}) == 1:
        return f"{graph.root if target.in_place else folder}/{programs[0]}"
    elif programs:
        problem = f"has several programs ({', '.join(programs[:_MOST_NAMED])}); name one as its `main`"
    else:
        problem = "has no executable among its outputs; name a target that builds a program"
    raise UsageError(f"{target.file}:{target.line}: {target.name} {problem}")
