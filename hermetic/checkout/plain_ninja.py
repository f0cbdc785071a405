"""Ninja's own way with the user's folders: run edges by file times with no sandbox or store, and clean.

Only a generator's own work runs like this: regenerating the build file, and the builds that CMake
starts while it configures. One edge runs at a time.
"""

import contextlib
import marshal
import os
from collections.abc import Callable, Iterable, Iterator

from hermetic.errors import HermeticError
from hermetic.ninjafile.edges import NinjaFile
from hermetic.ninjafile.scope import PHONY, Edge

_CHANGED = 1 << 80  # later than any file's time
_SIGPIPE = 13  # Python ignores it, and a command must not
_LOG = ".hermetic-plain-log"

# By edge: the command that last succeeded, and the time of its newest input then. As in ninja's log.
Log = dict[str, tuple[str, int]]


class StepError(HermeticError):
    def __init__(self, edge: Edge, status: int) -> None:
        super().__init__(f"{edge.name} failed with exit status {status}")
        self.edge = edge


def build(file: NinjaFile, paths: list[str], announce: Callable[[Edge], None], output: int) -> list[Edge]:
    """Returns the edges that ran. Their commands write to the descriptor `output`. Raises StepError."""
    ran, before = [], _read_log(file)
    log = before.copy()
    try:
        for edge in outdated(file, paths, log):
            announce(edge)
            _run(file, edge, output)
            ran.append(edge)
    finally:
        if log != before:
            with open(file.absolute(_LOG), "wb") as stream:
                marshal.dump(log, stream)
    return ran


def _read_log(file: NinjaFile) -> Log:
    try:
        return dict(marshal.loads(read(file.absolute(_LOG))))
    except (EOFError, ValueError, TypeError):
        return {}


def outdated(file: NinjaFile, paths: list[str], log: Log | None = None) -> Iterator[Edge]:
    """Each edge that ninja would run. It goes on as if the caller had run it, and notes that in `log`."""
    log = _read_log(file) if log is None else log
    times: dict[str, int] = {}  # of the paths whose time is not the file's

    def time(path: str) -> int:
        try:
            return times.get(path) or os.stat(file.absolute(path)).st_mtime_ns or 1
        except OSError:
            return 0

    def needs(edge: Edge) -> Iterator[str]:
        yield from edge.needs()
        if dyndep := file.path(edge, "dyndep"):
            add_dyndeps(file, dyndep)
            yield from edge.inputs

    for edge in file.closure(paths, needs):
        for path in edge.inputs:
            if path not in file.makers and not time(path):
                raise HermeticError(f"{edge.name} needs {path}, which is missing, and no step makes it")
        newest = max((time(path) or _CHANGED for path in edge.inputs), default=1)
        if edge.rule is PHONY:
            if edge.needs():
                times |= {path: max(newest, time(path)) for path in edge.outputs}
            continue
        newest = max([newest, *(time(path) or _CHANGED for path in depfile_inputs(file, edge))])
        generator, restat = file.value(edge, "generator"), file.value(edge, "restat")
        command, seen = log.get(edge.name, ("", 0))
        oldest = min(map(time, edge.outputs))
        current = oldest >= newest or (restat and oldest and seen >= newest)
        if current and (generator or command == file.command(edge)):
            continue
        log.pop(edge.name, None)
        yield edge
        if not generator or (restat and newest != _CHANGED):  # so most builds need no log at all
            log[edge.name] = file.command(edge), 0 if newest == _CHANGED else newest
        if not restat:
            times |= dict.fromkeys(edge.outputs, _CHANGED)


def depfile_inputs(file: NinjaFile, edge: Edge) -> list[str]:
    if (depfile := file.path(edge, "depfile")) and (data := read(file.absolute(depfile))):
        from hermetic.depfile import prerequisites

        return list(prerequisites(data))
    return []


def add_dyndeps(file: NinjaFile, dyndep: str) -> None:
    """Add what a dyndep file says to its edges, if it has been made."""
    from hermetic.ninjafile.dyndep import parse

    data = read(file.absolute(dyndep))
    for output, outputs, inputs in parse(file.absolute(dyndep), os.fsdecode(data)) if data else ():
        if edge := file.makers.get(output):
            edge.inputs = list(dict.fromkeys([*edge.inputs, *inputs]))
            edge.outputs += [path for path in outputs if path not in file.makers]
            file.makers |= dict.fromkeys(edge.outputs, edge)


def read(path: str) -> bytes:
    try:
        with open(path, "rb") as opened:
            return opened.read()
    except OSError:
        return b""


def _run(file: NinjaFile, edge: Edge, output: int) -> None:
    response_file = file.path(edge, "rspfile")
    for path in filter(None, (*edge.outputs, response_file, file.path(edge, "depfile"))):
        os.makedirs(os.path.dirname(file.absolute(path)), exist_ok=True)
    if response_file:
        with open(file.absolute(response_file), "wb") as response:
            response.write(os.fsencode(file.value(edge, "rspfile_content", for_shell=True)))
    actions: list[tuple[int | str, ...]] = [
        (os.POSIX_SPAWN_DUP2, output, 1),
        (os.POSIX_SPAWN_DUP2, output, 2),
    ]
    if edge.pool != "console":
        actions.append((os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0))
    with contextlib.chdir(file.folder):
        command = ["/bin/sh", "-c", file.command(edge)]
        child = os.posix_spawn(command[0], command, os.environ, file_actions=actions, setsigdef=[_SIGPIPE])
    if status := os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]):
        raise StepError(edge, status)
    if response_file:
        remove([file.absolute(response_file)])


def remove(paths: Iterable[str]) -> list[str]:
    """Returns those that were there. As under ninja, a folder goes only if it is empty."""
    removed = []
    for path in paths:
        if os.path.islink(path) or os.path.isfile(path):
            os.unlink(path)
        elif os.path.isdir(path) and not os.listdir(path):
            os.rmdir(path)
        else:
            continue
        removed.append(path)
    return removed
