"""A parsed ninja file, and the questions that ninja answers from it alone."""

import os
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property

from hermetic.errors import FileError, UsageError, did_you_mean
from hermetic.ninja.file.scope import PHONY, Edge, Expander, Scope
from hermetic.ninja.file.syntax import NinjaError, canonical


class NinjaFile:
    def __init__(self, file: str, folder: str) -> None:
        self.file = file
        self.folder = folder  # where commands run; absolute, with no link in it
        self.included: list[str] = []
        self.edges: list[Edge] = []
        self.makers: dict[str, Edge] = {}  # by each output
        self.defaults: dict[str, tuple[str, int]] = {}  # each path, and where it was named
        self.pools = {"console": 1}
        self.top = Scope()
        self.expander = Expander()

    def add(self, edge: Edge) -> None:
        for path in edge.outputs:
            first = self.makers.setdefault(path, edge)
            if first is not edge:
                place = f"line {first.line}" if first.file == edge.file else f"{first.file}:{first.line}"
                raise NinjaError(f"duplicate output {path}, which {place} makes too; rename or remove one")
        self.edges.append(edge)

    @cached_property
    def users(self) -> dict[str, list[Edge]]:
        """The edges that need each path."""
        users: dict[str, list[Edge]] = {}
        for edge in self.edges:
            for path in edge.needs():
                users.setdefault(path, []).append(edge)
        return users

    @cached_property
    def generator(self) -> str:
        """Which of CMake and Meson wrote the file, or "" for neither."""
        if "REGENERATE_BUILD" in self.top.rules:
            return "Meson"
        return "CMake" if self.top.value("cmake_ninja_workdir") or "RERUN_CMAKE" in self.top.rules else ""

    def value(self, edge: Edge, name: str, for_shell: bool = False) -> str:
        try:
            return self.expander.binding(edge, name, for_shell)
        except NinjaError as error:
            raise FileError(edge.file, edge.line, str(error)) from None

    def command(self, edge: Edge) -> str:
        return self.value(edge, "command", for_shell=True)

    def path(self, edge: Edge, name: str) -> str | None:
        """The value of `depfile`, `rspfile` or `dyndep`."""
        path = self.value(edge, name).rstrip()
        return canonical(path) if path else None

    def absolute(self, path: str) -> str:
        return os.path.normpath(os.path.join(self.folder, path))

    def roots(self) -> list[str]:
        return [path for path in self.makers if path not in self.users]

    def targets(self, names: Iterable[str]) -> list[str]:
        """The paths that a command line names, or the default ones."""
        return [self.target(name) for name in names] or list(self.defaults) or self.roots()

    def target(self, name: str) -> str:
        """`SOURCE^` names the first output of the first edge that uses SOURCE."""
        path = canonical(name.removesuffix("^") or name)
        real = self.absolute(path)
        in_builddir = canonical(os.path.join(self.top.value("builddir"), path))
        for spelling in (path, real, os.path.relpath(real, self.folder), in_builddir):
            if name.endswith("^") and spelling in self.users:
                return self.users[spelling][0].name
            if name.endswith("^") and spelling in self.makers:
                raise UsageError(f"{name} names nothing, since no step of {self.file} uses {path}")
            if spelling in self.makers or spelling in self.users:
                return spelling
        hint = "; did you mean `hermetic-ninja -t clean`?" if path == "clean" else ""
        raise UsageError(f"unknown target '{name}' in {self.file}{hint or did_you_mean(path, self.makers)}")

    def closure(
        self, paths: Iterable[str], needs: Callable[[Edge], Iterable[str]] = Edge.needs
    ) -> Iterator[Edge]:
        """The edges that `paths` need, each after its own needs.

        It is lazy, so `needs` may read what an edge that was yielded earlier has made.
        """
        seen: set[Edge] = set()
        trail: list[tuple[Edge | None, Iterator[str]]] = [(None, iter(paths))]
        while trail:
            for path in trail[-1][1]:
                if (maker := self.makers.get(path)) and maker not in seen:
                    seen.add(maker)
                    trail.append((maker, iter(needs(maker))))
                    break
            else:
                if edge := trail.pop()[0]:
                    yield edge

    def check(self, paths: list[str]) -> None:
        """Raises FileError for a fault that would stop ninja on its way to `paths`."""
        if cycle := self._cycle([*paths, *([] if paths else self.makers)]):
            names = " -> ".join(edge.name for edge in cycle)
            raise FileError(cycle[-2].file, cycle[-2].line, f"dependency cycle: {names}; remove one edge")
        for edge in self.closure(paths):
            if (dyndep := self.path(edge, "dyndep")) and dyndep not in edge.needs():
                problem = f'the dyndep file {dyndep} is not an input; add "|| {dyndep}"'
                raise FileError(edge.file, edge.line, problem)
            if (deps := self.value(edge, "deps").strip()) not in ("", "gcc", "msvc"):
                raise FileError(edge.file, edge.line, f'deps is "{deps}"; it must be gcc or msvc')

    def _cycle(self, paths: Iterable[str]) -> list[Edge]:
        """Edges that need each other in a ring, with the first one last too. Empty if there are none."""
        places = {edge: place for place, edge in enumerate(self.closure(paths))}

        def needs(edge: Edge) -> list[Edge]:
            return [self.makers[path] for path in edge.needs() if path in self.makers]

        for edge, place in places.items():
            for first in (need for need in needs(edge) if places[need] >= place):
                ring = [first]
                while ring[-1] is not edge:  # down the way that the search took
                    between = (need for need in needs(ring[-1]) if place <= places[need] < places[ring[-1]])
                    ring.append(min(between, key=places.__getitem__))
                return [*ring, first]
        return []

    @cached_property
    def own_paths(self) -> list[str]:
        """The file and those that it includes, as far as an edge makes them."""
        folder, name = os.path.split(self.file)
        files = [os.path.join(os.path.realpath(folder), name), self.file, *self.included]
        spellings = dict.fromkeys([*(os.path.relpath(file, self.folder) for file in files), *files])
        return [path for path in spellings if path in self.makers and self.makers[path].rule is not PHONY]

    @cached_property
    def regenerators(self) -> list[Edge]:
        """The generator's own edges: they bring the file up to date before the build starts."""
        makers = {self.makers[path] for path in self.own_paths}
        needed = self.closure(self.own_paths)
        return [edge for edge in needed if edge in makers or self.value(edge, "generator")]
