"""What earlier builds have left in an imported project, so that none of it is taken for a source."""

from collections.abc import Container
from functools import cached_property

from hermetic.checkout.ledger import Ledger
from hermetic.checkout.ninja_log import NinjaLog
from hermetic.checkout.times import Times
from hermetic.engine.policies.in_place import InPlacePolicy
from hermetic.frontends.imported.project import tracked_files
from hermetic.graph import Graph, Target
from paths import FOLDER, join, kind_of


class History:
    def __init__(self, graph: Graph, ledger: Ledger, log: NinjaLog | None) -> None:
        self._graph = graph
        self._ledger = ledger
        self._log = log
        self._probe = ledger.probe

    def is_foreign(self, path: str) -> bool:
        return self._probe.lstat(join(self._graph.root, path)) is not None and not self._ledger.is_ours(path)

    def is_up_to_date(self, target: Target, policy: InPlacePolicy) -> bool:
        if self._log is None or not target.cache:
            return False
        times = Times(self._graph, policy, self._probe)
        for name in self._graph.closure([target.name]):
            step = self._graph.targets[name]
            if step.in_place:
                there = all(self._probe.lstat(join(self._graph.root, path)) for path in step.in_place.outputs)
                if not (there and self._log.is_current(step, times.newest_input(step))):
                    return False
        return True

    def holds_foreign(self, folder: str, claims: Container[str]) -> bool:
        real = join(self._graph.root, folder)
        return kind_of(self._probe.lstat(real)) == FOLDER and any(
            self.holds_foreign(path, claims) if kind == FOLDER else self.is_foreign(path)
            for name, kind in self._probe.entries(real).items()
            if (path := join(folder, name)) not in claims
        )

    def leftovers(self, claims: Container[str]) -> dict[str, str]:
        """Among sources, a file is a leftover only while its step is still there to make it."""
        graph, found = self._graph, {}
        if self._log:
            found = {path: path for path in self._log.dead_outputs() if graph.is_generated(path)}
            found |= dict.fromkeys(self._log.files, "")
        unclaimed = (path for path in self._ledger.placed if path not in claims)
        for path in sorted(unclaimed, reverse=True):  # a folder after all that it holds
            signature, owner = self._ledger.placed[path]
            step = graph.targets[owner].in_place if owner in graph.targets else None
            if (step and step.outside) or not self._ledger.is_ours(path):
                continue
            if signature.startswith(FOLDER):
                held = (f"{path}/{name}" for name in self._probe.entries(join(graph.root, path)))
                if all(each in found or each in claims for each in held) and path not in self._named:
                    found[path] = owner
            elif graph.is_generated(path) or (step and not self.is_source(path)):
                found[path] = owner
        return found

    def is_source(self, path: str) -> bool:
        """Whether a step names it as one, or git tracks it."""
        return path in self._named or (not self._graph.is_generated(path) and path in self._tracked)

    @cached_property
    def _named(self) -> set[str]:
        return {path for target in self._graph.targets.values() for path in target.inputs}

    @cached_property
    def _tracked(self) -> set[str]:
        root, folders = self._graph.root, self._graph.folders
        return {join(top, path) for top in folders for path in tracked_files(self._probe, join(root, top))}
