"""Inputs and outputs that a step turns out to have once a dyndep file is made, such as Fortran's modules."""

import os
from collections.abc import Callable
from typing import NamedTuple

from hermetic.errors import FileError
from hermetic.graph import Graph, Target
from hermetic.probe import Probe
from paths import below, join


class Additions(NamedTuple):
    """Paths are relative to the root."""

    deps: tuple[str, ...] = ()
    sources: tuple[str, ...] = ()
    outputs: tuple[str, ...] = ()
    problem: str | None = None  # why the step cannot run


NOTHING = Additions()


class Dyndeps:
    def __init__(
        self,
        graph: Graph,
        probe: Probe,
        claimant: Callable[[str], str | None],
        read: Callable[[str], bytes | None],
    ) -> None:
        """`claimant` names the step that declares a path. `read` gives None for a file not yet made."""
        self._graph = graph
        self._probe = probe
        self._claimant = claimant
        self._read = read
        self._unread = {
            step.dyndep for each in graph.targets.values() if (step := each.in_place) and step.dyndep
        }
        self._problems: dict[str, str] = {}  # by dyndep file
        self._inputs: dict[str, list[str]] = {}  # by step, as are the next two
        self._outputs: dict[str, tuple[str, ...]] = {}
        self._additions: dict[str, Additions] = {}
        self._makers: dict[str, str] = {}

    def of(self, target: Target) -> Additions:
        file = target.in_place and target.in_place.dyndep
        if not file:
            return NOTHING
        if target.name not in self._additions:
            for each in sorted(self._unread):  # an input may be an output that another dyndep file names
                if (data := self._read(each)) is not None:
                    self._unread.remove(each)
                    self._load(each, data)
            if file in self._unread:
                return Additions(problem=f"its dyndep file {file} was not made")
            self._additions[target.name] = self._resolve(target.name, file)
        return self._additions[target.name]

    def _load(self, file: str, data: bytes) -> None:
        assert self._graph.parse_dyndep
        try:
            statements = self._graph.parse_dyndep(join(self._graph.root, file), os.fsdecode(data))
        except FileError as error:
            self._problems[file] = str(error)
            return
        for statement in statements:
            name = self._claimant(self._relative(statement.output) or "")
            step = self._graph.targets[name].in_place if name else None
            if not (name and step and step.dyndep == file):
                self._problems[file] = f"{file} names {statement.output}, whose step has no `dyndep` for it"
                return
            self._inputs[name] = list(filter(None, map(self._relative, statement.inputs)))
            self._outputs[name] = tuple(filter(None, map(self._relative, statement.outputs)))
            for path in self._outputs[name]:
                if (first := self._claimant(path) or self._makers.setdefault(path, name)) != name:
                    self._problems[file] = f"{file} says that {name} makes {path}, but {first} does too"

    def _resolve(self, name: str, file: str) -> Additions:
        if file in self._problems or name not in self._inputs:
            return Additions(problem=self._problems.get(file, f"its dyndep file {file} does not mention it"))
        makers = {path: self._makers.get(path) or self._claimant(path) for path in self._inputs[name]}
        sources = tuple(path for path, maker in makers.items() if maker is None)
        for path in sources:
            if self._probe.lstat(join(self._graph.root, path)) is None:
                return Additions(problem=f"its input {path}, from {file}, is missing, and no step makes it")
        deps = tuple(dict.fromkeys(maker for maker in makers.values() if maker and maker != name))
        return Additions(deps, sources, self._outputs[name])

    def _relative(self, spelled: str) -> str | None:
        folder, name = os.path.split(os.path.join(self._graph.root, self._graph.build_folder, spelled))
        return below(join(self._probe.realpath(folder), name), self._graph.root)
