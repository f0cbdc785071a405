"""Makefiles. GNU make reads them, and `hermetic.make` follows it as it builds.

The graph that is loaded here only outlines the top makefile: it finds the project and the tools, and gives
`list` and `graph` something to show.
"""

import os
import re
import shutil
from collections.abc import Iterable
from dataclasses import dataclass

from hermetic.errors import FileError
from hermetic.frontends import MAKEFILE_NAMES
from hermetic.frontends.imported.advice import host_advice
from hermetic.frontends.imported.environment import passed_variables
from hermetic.frontends.imported.host import Host, programs_in, searched_by
from hermetic.frontends.imported.project import Project, find_project
from hermetic.frontends.make.conventions import is_installing
from hermetic.frontends.make.database import Database, survey
from hermetic.frontends.reading.source import Source
from hermetic.graph import Graph, InPlace, Target
from hermetic.report import UNDECLARED_HOST_READ
from sandbox import FILE

_SOURCE_FOLDERS = ("CMAKE_SOURCE_DIR", "abs_top_srcdir")


@dataclass(slots=True, kw_only=True)
class MakeGraph(Graph):
    program: str  # spelled as no makefile would, so that $(MAKE) can be recognised in a recipe
    arguments: tuple[str, ...]
    database: Database
    passed: tuple[str, ...]  # the caller's variables that recipes get

    def select(self, names: Iterable[str]) -> list[str]:
        """Any goal may have a pattern rule, so only make can tell that one is unknown."""
        return [name for name in names if "=" not in name] or list(self.default)

    def closure(self, names: Iterable[str]) -> list[str]:
        """Unlike other tools, make drops an edge that closes a cycle."""
        found = dict.fromkeys(name for name in names if name in self.targets)
        pending = list(found)
        while pending:
            pending += (fresh := [dep for dep in self.targets[pending.pop()].deps if dep not in found])
            found |= dict.fromkeys(fresh)
        return list(reversed(found))


def load(source: Source, text: str) -> Graph:
    probe = source.probe
    found = shutil.which("make", path=probe.getenv("PATH"))
    if found is None:
        raise FileError(source.file, None, "needs GNU make, which is not on PATH; install it")
    program = f"{os.path.dirname(os.path.abspath(found))}/./make"
    # A file named like a folder's own makefile is run there. Any other is run from here, as by `make -f`.
    file, folder = os.path.relpath(source.file, source.cwd), source.cwd
    if os.path.basename(file) in MAKEFILE_NAMES:
        file, folder = os.path.basename(file), probe.realpath(os.path.dirname(source.file))
    arguments = ("--silent", "--no-print-directory", "-f", file, "--", *source.goals)
    database = survey(program, arguments, folder, {})
    scripts = [line for entry in database.entries.values() for line in entry.commands]
    scripts += [database.variables[name] for name in sorted(database.defined)]  # for the sub-makes
    searched = [
        os.path.normpath(os.path.join(folder, path)) for path in searched_by(f" {s}" for s in scripts)
    ]
    sources = _sources(source, database)
    project = find_project(
        source, folder, sources, _outputs(source, database), {*map(probe.realpath, searched)}
    )
    host = Host(source, project)
    _show_tools(source, host, [*scripts, database.shell])
    for path in searched:
        host.allow_folder(path)
    for path in sources:
        if project.relative(path) is None:
            host.allow_input(path)
    passed = (*passed_variables(source, host), "PATH")
    goal = database.variables.get(".DEFAULT_GOAL", "").strip()
    return MakeGraph(
        "make",
        source.file,
        project.root,
        _outline(source, database, project),
        default=(goal,) if goal else (),
        advice=lambda target, kind, path, maker: host_advice(path) if kind == UNDECLARED_HOST_READ else "",
        folders=project.folders,
        build_folder=project.relative(folder) or "",
        host_paths=host.paths,
        program=program,
        arguments=arguments,
        database=database,
        passed=passed,
    )


def _sources(source: Source, database: Database) -> list[str]:
    """The files that tell how far the project reaches."""
    names = [name for name, entry in database.entries.items() if entry.wanted]
    files = (source.probe.realpath(os.path.join(database.folder, name)) for name in names)
    folders = [database.variables.get(name, "") for name in _SOURCE_FOLDERS]
    for entry in database.entries.values():
        for line in entry.commands:
            folders += re.findall(r"""(?:make\b[^;&|]* -C *|\bcd +)["']?(\.\.[^\s;&|"']*)""", line)
    return [
        *(file for file in files if source.probe.kind(file) == FILE),
        *(f"{source.probe.realpath(os.path.join(database.folder, path))}/." for path in folders if path),
    ]


def _outputs(source: Source, database: Database) -> list[str]:
    names = [name for name, entry in database.entries.items() if entry.commands and not entry.phony]
    paths = (source.probe.realpath(os.path.join(database.folder, name)) for name in names)
    return [] if is_installing(database) else list(paths)


def _show_tools(source: Source, host: Host, scripts: list[str]) -> None:
    """Recipes get the caller's PATH, since a sub-make may start any program on it."""
    path = [each for each in (source.probe.getenv("PATH") or "").split(":") if each.startswith("/")]
    for folder in map(os.path.normpath, path):
        if not (folder.endswith("/bin") and host.allow_folder(os.path.dirname(folder))):
            host.allow_folder(folder)
    for program in programs_in(scripts):
        host.locate(program, path)


def _outline(source: Source, database: Database, project: Project) -> dict[str, Target]:
    rules = {
        name: entry
        for name, entry in database.entries.items()
        if (entry.recipe and (entry.line or entry.wanted)) or entry.prerequisites or entry.phony
        if entry.wanted or not re.fullmatch(r"\.[A-Z_]+|(?:\.\w+){1,2}", name)  # special targets and suffixes
    }
    return {
        name: Target(
            name,
            os.path.join(database.folder, entry.file) if entry.file else source.file,
            entry.line,
            command=("/bin/sh", "-c", "\n".join(entry.commands) or entry.recipe) if entry.recipe else (),
            cwd=project.relative(database.folder) or "",
            deps=tuple(
                each for each in sorted({*entry.prerequisites, *entry.order_only} - {name}) if each in rules
            ),
            in_place=InPlace() if entry.recipe else None,
        )
        for name, entry in rules.items()
    }
