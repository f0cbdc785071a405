"""Loads the graph for a build, after bringing a generated ninja file up to date as ninja does."""

import os
import re
import sys
from functools import partial

from hermetic import STORE_FOLDER, project
from hermetic.checkout import plain_ninja
from hermetic.errors import HermeticError
from hermetic.graph import Graph
from hermetic.ninjafile.edges import NinjaFile
from hermetic.ninjafile.scope import Edge
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.report import printable
from sandbox import FOLDER, LINK, Disk, is_wild, stamp

_MOST_TRIES = 10
_GLOB_SCRIPT = "/VerifyGlobs.cmake"  # CMake runs it before each build if a glob has CONFIGURE_DEPENDS
_GLOB = re.compile(r'^file\(GLOB(_RECURSE)? NEW_GLOB (FOLLOW_SYMLINKS)?.*"(/.*)"\)$', re.MULTILINE)


class _RegeneratedError(Exception):
    """The file that was being loaded has been replaced."""


def load(options: Options, probe: Probe) -> Graph:
    """The generator writes to standard error. A plan regenerates nothing, and warns instead."""
    if options.plan:
        return project.load(options, probe)
    for _ in range(_MOST_TRIES):
        try:
            return project.load(options, probe, partial(_regenerate, probe))
        except _RegeneratedError:
            probe.restart()
    problem = f"the build file is still out of date after it was regenerated {_MOST_TRIES} times"
    raise HermeticError(f"{problem}; look for an input of the generator whose time is in the future")


def _regenerate(probe: Probe, file: NinjaFile) -> None:
    def announce(edge: Edge) -> None:
        print(printable(file.value(edge, "description") or file.command(edge)), file=sys.stderr, flush=True)

    def versions() -> list[object]:
        statuses = (Disk().lstat(os.path.realpath(file.absolute(path))) for path in file.own_paths)
        return [status and stamp(status) for status in statuses]

    glob_checks = _note_inputs(probe, file)  # first, so that a change during the run is seen next time
    before = versions()
    try:
        ran = plain_ninja.build(file, file.own_paths, announce, sys.stderr.fileno())
    except HermeticError as error:
        raise HermeticError(f"could not regenerate {file.file}: {error}") from None
    if versions() != before:
        raise _RegeneratedError
    if not glob_checks.issuperset(ran):  # it may run every time, and nothing says what it looks at
        probe.forget(probe.realpath(file.absolute(path)) for edge in ran for path in edge.outputs)
        probe.steady = False


def _note_inputs(probe: Probe, file: NinjaFile) -> set[Edge]:
    """Let the no-op path and --watch see all that regeneration depends on. Returns CMake's glob checks."""
    glob_checks = set()
    for edge in file.closure(file.own_paths):
        for path in (*edge.outputs, *edge.inputs, *plain_ninja.depfile_inputs(file, edge)):
            probe.texts.add(probe.realpath(file.absolute(path)))
        if edge.rule.name == "VERIFY_GLOBS" and file.generator == "CMake":
            glob_checks.add(edge)
            script = plain_ninja.read(os.path.dirname(file.absolute(edge.name)) + _GLOB_SCRIPT)
            for recursive, follow, pattern in _GLOB.findall(os.fsdecode(script)):
                _list_folders(probe, pattern, bool(recursive), bool(follow))
    return glob_checks


def _list_folders(probe: Probe, pattern: str, recursive: bool, follow_links: bool) -> None:
    """List each folder in which the pattern could find a file."""
    names = os.path.dirname(pattern).split("/")
    fixed = next((place for place, name in enumerate(names) if is_wild(name)), len(names))
    pending, seen = [("/".join(names[:fixed]) or "/", len(names) - fixed)], set()
    while pending:
        folder, wild = pending.pop()  # how many of the pattern's folder names are still to match
        if (folder := probe.realpath(folder)) in seen:
            continue
        seen.add(folder)
        for name, kind in probe.entries(folder).items():
            if name in (".git", STORE_FOLDER) or not (recursive or wild):
                continue
            path = f"{folder}/{name}"
            if (probe.kind(path) if kind == LINK and (wild or follow_links) else kind) == FOLDER:
                pending.append((path, max(wild - 1, 0)))
