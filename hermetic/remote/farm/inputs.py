"""The input root of a remote run: all that the target is granted, laid out as in the sandbox."""

import os
from collections.abc import Iterator, Mapping
from functools import cache
from pathlib import Path

from hermetic.engine.caching.check import Checker
from hermetic.engine.running.protocol import folder_name
from hermetic.graph import Target
from hermetic.probe import FileChangedError, digest_of
from hermetic.remote.farm import script
from hermetic.remote.reapi.content import Content
from hermetic.store.folders import Folders
from hermetic.store.trees import Entry, Tree
from paths import FILE, FOLDER, LINK, Patterns, below, join, kind_of, patterns
from sandbox.rules import layout

RUN = "hermetic/run.sh"
OUT = layout.OUT[1:]

# Where the input root becomes / and the worker adds only /usr, these make it a system.
_ALTERNATIVES = {"awk": "mawk", "c++": "g++", "cc": "gcc", "which": "which.debianutils"}
_LINKS = {name: f"usr/{name}" for name in ("bin", "lib", "lib64", "sbin")} | {
    f"etc/alternatives/{name}": f"../../usr/bin/{program}" for name, program in _ALTERNATIVES.items()
}


@cache
def _program(name: str) -> bytes:
    return Path(__file__).with_name(name).read_bytes()


class InputRoot:
    """Described by blob ids, so that it can be compared without a byte being read again."""

    def __init__(self, folders: Folders, checker: Checker, target: Target, deps: Mapping[str, str]) -> None:
        """`deps` gives each dependency's tree. Raises OSError if an input cannot be read."""
        self._folders = folders
        self._checker = checker
        self._project = checker.project
        self.tree: Tree = {path: Entry(LINK, target=to) for path, to in _LINKS.items()}
        self.contents: dict[str, Content] = {}
        granted = dict(sorted(self._granted(target)))
        self.tree[checker.recipes.cwd(target)[1:]] = Entry(FOLDER)
        for path, kind in granted.items():
            self._add_source(path, kind)
        for name, tree in deps.items():
            self._add_dependency(f"{layout.DEPS[1:]}/{folder_name(name)}", tree)
        files = [path for path, kind in granted.items() if kind == FILE]
        answers = script.write(
            checker.recipes, target, deps, self._ages(files), dict(self._globs(target, granted))
        )
        self._add_program("hermetic/target.sh", answers)
        self._add_program(RUN, _program("run.sh"))
        self._add_program(f"{layout.BIN[1:]}/hermetic", _program("client.sh"))

    def _granted(self, target: Target) -> Iterator[tuple[str, str]]:
        root, probe, ignored = self._project.layout.root, self._folders.store.probe, self._project.ignored
        grants = self._checker.grants(target)
        yield from probe.find(root, Patterns(grants.patterns), ignored)
        for path in grants.paths:
            folder = os.path.dirname(real := join(root, path))
            kind = kind_of(probe.lstat(real))
            if kind and probe.realpath(folder) == folder and not ignored.matches(path):
                yield path, kind
                if kind == FOLDER:
                    yield from probe.find(root, Patterns(paths=[path]), ignored, path)

    def _ages(self, files: list[str]) -> dict[str, int]:
        entries = {path: self.tree[join(layout.WORKSPACE[1:], path)] for path in files}
        return {path: self._project.leftovers.age(path, entry.executable) for path, entry in entries.items()}

    def _globs(self, target: Target, granted: Mapping[str, str]) -> Iterator[tuple[str, list[str]]]:
        """The worker cannot know what else a pattern would match. So it answers only those of `inputs`."""
        cwd = patterns.escape(target.cwd)
        for rooted in target.inputs:
            if not rooted.startswith("!") and (pattern := below(rooted, cwd)):
                matches = self._checker.sources.glob(rooted).matches
                if matches.keys() <= granted.keys():
                    yield pattern, [below(path, target.cwd) or path for path in matches]

    def _add_source(self, path: str, kind: str) -> None:
        probe, real = self._folders.store.probe, join(self._project.layout.root, path)
        entry = Entry(kind, target=probe.readlink(real) if kind == LINK else "")
        if kind == FILE:
            if (status := probe.lstat(real)) is None:
                raise FileChangedError(real)
            entry = Entry(FILE, probe.digest(real), status.st_size, bool(status.st_mode & 0o100))
            self.contents[entry.blob] = real
        self.tree[join(layout.WORKSPACE[1:], path)] = entry

    def _add_dependency(self, folder: str, name: str) -> None:
        self.tree[folder] = Entry(FOLDER)
        for path, entry in (self._folders.store.tree(name) or {}).items():
            self.tree[f"{folder}/{path}"] = entry
            if entry.kind == FILE:
                self.contents[entry.blob] = f"{self._folders.path(name)}/{path}"

    def _add_program(self, path: str, text: bytes) -> None:
        self.tree[path] = Entry(FILE, digest_of(text), len(text), executable=True)
        self.contents[digest_of(text)] = text
