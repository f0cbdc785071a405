"""What makes an imported build's own tool run a step again. A read that it follows is no fault."""

import os
from collections.abc import Callable, Iterator, Mapping

from hermetic.engine.policies.order import Order
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Target
from paths import Patterns, join
from sandbox.rules.shown import READ
from sandbox.rules.view import Project


class Triggers:
    def __init__(
        self,
        graph: Graph,
        order: Order,
        project: Project,
        done: Mapping[str, Resolution],
        maker: Callable[[str], str | None],
        listed: Callable[[Target], list[str]],
    ) -> None:
        """`maker` gives the step that makes a path, and `listed` what a step's depfile lists."""
        self._graph = graph
        self._order = order
        self._project = project
        self._done = done
        self._maker = maker
        self._listed = listed
        self.always: set[str] = set()  # the steps that it would run every time
        self._forcing: set[str] = set()  # those of them that make their dependants run too
        self._followed: dict[str, Patterns] = {}
        self._makers_listed: dict[str, set[str]] = {}

    def is_forced(self, target: Target) -> bool:
        return not self._forcing.isdisjoint(self._order.triggers(target))

    def note(self, target: Target, lacks_output: bool) -> None:
        """A step that never makes its output is never up to date, and nor is one that names that output."""
        forced = self.is_forced(target)
        if forced or lacks_output:
            self.always.add(target.name)
        if (lacks_output and not target.in_place.restat) if target.in_place else forced:
            self._forcing.add(target.name)

    def follows(self, target: Target, path: str) -> bool:
        """Whether the build's own tool would run the step again after an edit to this source."""
        upstream = (self._inputs(name).matches(path) for name in self.chain(target))
        return target.name in self.always or any(upstream)

    def chain(self, target: Target) -> Iterator[str]:
        """The steps whose running makes the build's own tool run this one, through any chain."""
        seen, pending = {target.name}, [target]
        while pending:
            step = pending.pop()
            for name in {*self._order.triggers(step), *self.listed_makers(step)} - seen:
                yield name
                seen.add(name)
                pending.append(self._graph.targets[name])

    def listed_makers(self, target: Target) -> set[str]:
        """The steps that make a file which its depfile lists."""
        if target.name not in self._makers_listed:
            cwd = join(self._graph.root, target.cwd)
            listed = (os.path.normpath(os.path.join(cwd, path)) for path in self._listed(target))
            paths = filter(None, map(self._project.relative, listed))
            self._makers_listed[target.name] = set(filter(None, map(self._maker, paths)))
        return self._makers_listed[target.name]

    def _inputs(self, name: str) -> Patterns:
        """A step's inputs, with those of its depfile: all that it read without a violation."""
        if name not in self._followed:
            target, trace = self._graph.targets[name], name in self._done and self._done[name].trace
            read = (fact.path for fact in trace.facts if fact.aspect == READ) if trace else ()
            paths = set(filter(None, map(self._project.relative, read)))
            paths -= {violation.path for violation in trace.violations} if trace else set()
            if target.in_place and target.in_place.outside:  # its outputs are read from the disk
                paths.update(target.in_place.outputs)
            self._followed[name] = Patterns(paths=(*target.inputs, *paths))
        return self._followed[name]
