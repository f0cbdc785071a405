"""The modification times by which make and ninja decide that a step is up to date."""

import stat
from collections.abc import Iterable

from hermetic.engine.policies.in_place import InPlacePolicy
from hermetic.graph import Graph, Target
from hermetic.probe import Probe
from paths import join
from sandbox.rules.shown import READ


class Times:
    """In nanoseconds. It remembers each step's outputs, so ask of a step only once those are in place."""

    def __init__(self, graph: Graph, policy: InPlacePolicy, probe: Probe) -> None:
        self._graph = graph
        self._policy = policy
        self._probe = probe
        self._outputs: dict[str, int] = {}

    def newest_input(self, target: Target) -> int:
        """Whatever the step read counts, since its depfile may list it."""
        result = self._policy.done.get(target.name)
        files = [join(self._graph.root, path) for path in target.inputs]
        files += (
            [fact.path for fact in result.trace.facts if fact.aspect == READ]
            if result and result.trace
            else []
        )
        return max([self.newest(files), *map(self._newest_output, self._policy.order.triggers(target))])

    def outputs(self, target: Target) -> tuple[str, ...]:
        return target.in_place.outputs + self._policy.dyndeps.of(target).outputs if target.in_place else ()

    def _newest_output(self, name: str) -> int:
        if name not in self._outputs:
            target = self._graph.targets[name]
            files = (join(self._graph.root, path) for path in self.outputs(target))
            self._outputs[name] = self.newest(files) if target.command else self.newest_input(target)
        return self._outputs[name]

    def newest(self, files: Iterable[str]) -> int:
        statuses = filter(None, map(self._probe.lstat, files))
        return max((each.st_mtime_ns for each in statuses if not stat.S_ISLNK(each.st_mode)), default=0)
