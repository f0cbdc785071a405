"""Which steps of an imported build come before which."""

from collections.abc import Callable

from hermetic.graph import Graph, Target


class Order:
    """Steps are numbered, dependencies first, so that a set of them is a bit mask."""

    def __init__(self, graph: Graph, added_deps: Callable[[Target], tuple[str, ...]]) -> None:
        """`added_deps` gives the dependencies that were found during the build."""
        self._targets = graph.targets
        self._added_deps = added_deps
        self.names = graph.closure(graph.targets)
        self.numbers = {name: number for number, name in enumerate(self.names)}
        self._upstream: dict[str, int] = {}

    def deps(self, target: Target) -> tuple[str, ...]:
        return target.deps + self._added_deps(target)

    def triggers(self, target: Target) -> list[str]:
        """The dependencies after whose change the build's own tool would run the step again."""
        ignored = set(target.order_only)
        return [*(dep for dep in target.deps if dep not in ignored), *self._added_deps(target)]

    def upstream(self, name: str) -> int:
        """The steps that it has a path to. Added dependencies may form a cycle."""
        pending, entered = [name], set()
        while name not in self._upstream:
            current = pending[-1]
            deps = self.deps(self._targets[current])
            if current not in entered:
                entered.add(current)
                pending += (dep for dep in deps if dep not in self._upstream and dep not in entered)
                continue
            mask = 0
            for dep in deps:
                mask |= self._upstream.get(dep, 0) | 1 << self.numbers[dep]
            self._upstream[pending.pop()] = mask
        return self._upstream[name]

    def precedes(self, first: str, second: str) -> bool:
        """Steps with no path between them go by their numbers."""
        one, other = self.numbers[first], self.numbers[second]
        return bool(self.upstream(second) >> one & 1) or (one < other and not self.are_ordered(first, second))

    def are_ordered(self, first: str, second: str) -> bool:
        one, other = self.numbers[first], self.numbers[second]
        return one == other or bool(self.upstream(first) >> other & 1 or self.upstream(second) >> one & 1)
