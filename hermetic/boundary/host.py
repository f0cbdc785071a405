"""What a build uses beyond its project and the system's toolchain.

Only a manifest has a place to list host paths. For other formats they are read off the commands.
"""

import os
import re
import shlex
from collections.abc import Iterable, Sequence

from hermetic.boundary.project import Project
from hermetic.boundary.system import in_toolchain, is_shared
from hermetic.source import Source
from paths import FILE, FOLDER, LINK, below, kind_of

_WORD = r"""("[^"]*"|'[^']*'|[^\s"';&|()<>]+)"""
_STARTED = re.compile(rf"[;&|(]\s*+(?:\w+=\S*+\s+)*+{_WORD}")
_HANDED_ON = re.compile(r""" (/[^\s"';&|()<>]*/bin/[\w.+-]+)(?!\S)""")  # as by ccache, env or cmake -E env
_SEARCHED = re.compile(rf" -(?:[IL]|isystem|iquote|idirafter|-sysroot=) ?{_WORD}")
_PROGRAM_FOLDERS = ("bin", "sbin", "libexec", "shims")
_BUILT_IN = frozenset(
    (":", ".", "cd", "exec", "exit", "export", "for", "if", "set", "then", "do", "done", "fi")
)


def programs_in(scripts: Iterable[str]) -> list[str]:
    """What shell commands start, as far as can be told without running them."""
    words = {
        word for script in scripts for word in _STARTED.findall(f";{script}") + _HANDED_ON.findall(script)
    }
    return sorted({word.strip("\"'") for word in words} - _BUILT_IN - {""})


def searched_by(scripts: Iterable[str]) -> list[str]:
    """The folders in which shell commands tell a compiler to look."""
    return sorted(
        {word.strip("\"'") for word in {word for each in scripts for word in _SEARCHED.findall(each)}}
    )


class Host:
    def __init__(self, source: Source, project: Project) -> None:
        self._probe = source.probe
        self._project = project
        self._paths: dict[str, None] = {}
        self._programs: set[str] = set()
        self.bin: dict[str, None] = {}  # to go in front of PATH
        for allowed in source.host_paths:  # --host also lets that part of the caller's PATH through
            self.bin |= {
                folder: None for folder in self._callers_path() if below(folder, allowed) is not None
            }

    def _callers_path(self) -> list[str]:
        folders = (self._probe.getenv("PATH") or "").split(":")
        return [os.path.normpath(folder) for folder in folders if folder.startswith("/")]

    @property
    def paths(self) -> tuple[str, ...]:
        return tuple(self._paths)

    def allow(self, path: str) -> None:
        """Show `path`, and the links that lead to it."""
        self.allow_links(path)
        self._add(self._probe.realpath(path))

    def allow_links(self, path: str) -> None:
        for _ in range(len(path)):  # bounds a loop of links
            link = self._first_link(path)
            if not link or link in self._paths:
                return
            self._add(link)
            target = os.path.join(os.path.dirname(link), self._probe.readlink(link))
            path = os.path.normpath(target + path[len(link) :])

    def allow_folder(self, folder: str) -> bool:
        """Show a folder that the build names, unless that would show much else with it."""
        real = self._probe.realpath(folder)
        if self._probe.kind(real) != FOLDER or is_shared(self._probe, real) or self._project.lies_in(real):
            return False
        self.allow(folder)
        return True

    def allow_input(self, path: str) -> None:
        """Show a file with its neighbours, among which are a source's headers and a library's links."""
        if self._probe.kind(path) == FOLDER:
            self.allow_folder(path)
        elif not self.allow_folder(os.path.dirname(path)):
            self.allow(path)

    def locate(self, program: str, path: Sequence[str] = ()) -> str | None:
        """Find a program by its name or absolute path, and show its installation.

        A name is looked for in `path` and on the sandbox's PATH, and only then on the caller's.
        """
        from sandbox.rules.layout import SYSTEM_PATH

        found = self._search(program, (*path, *self.bin, *SYSTEM_PATH))
        if not found and "/" not in program:
            found = self._search(program, self._callers_path())
            if found:
                self.bin[os.path.dirname(found)] = None
        if found:
            self._install(found)
        return found

    def _search(self, program: str, folders: Iterable[str]) -> str | None:
        for path in [program] if "/" in program else (f"{folder}/{program}" for folder in folders):
            status = self._probe.lstat(self._probe.realpath(path)) if path.startswith("/") else None
            if status and kind_of(status) == FILE and status.st_mode & 0o111:
                return os.path.normpath(path)
        return None

    def _install(self, program: str) -> None:
        for path in (program, self._probe.realpath(program)):
            if path in self._programs or (in_toolchain(path) and self._project.relative(path) is None):
                continue
            self._programs.add(path)
            folder = os.path.dirname(path)
            prefix = os.path.dirname(folder) if os.path.basename(folder) in _PROGRAM_FOLDERS else folder
            if not self.allow_folder(prefix):
                self.allow_input(path)
            self.allow(path)
            self._virtual_environment(prefix)
            if interpreter := re.match(r"#![ \t]*(/\S+)", self._start_of(path)):
                self._install(interpreter[1])

    def _virtual_environment(self, prefix: str) -> None:
        if home := re.search(r"(?m)^home *= *(/.*)", self._start_of(f"{prefix}/pyvenv.cfg")):
            self.allow_folder(os.path.dirname(home[1].strip()))
            if self._project.relative(real := self._probe.realpath(prefix)):
                self._paths[real] = None  # a tool, not a source, though it lies in the project

    def _start_of(self, file: str) -> str:
        try:
            data = self._probe.read(file, 1024) if self._probe.kind(file) == FILE else b""
        except OSError:
            return ""
        return os.fsdecode(data.partition(b"\0")[0])

    def _first_link(self, path: str) -> str | None:
        start = ""
        for name in path.split("/")[1:]:
            start += f"/{name}"
            kind = kind_of(self._probe.lstat(start))
            if kind != FOLDER:
                return start if kind == LINK else None
        return None

    def _add(self, path: str) -> None:
        shown = in_toolchain(path) or self._project.relative(path) is not None
        if not shown and not any(path.startswith(f"{folder}/") for folder in self._paths):
            self._paths[path] = None


def host_advice(path: str) -> str:
    return f"pass --host {shlex.quote(path)} (or a folder above it), or a --root that holds it"
