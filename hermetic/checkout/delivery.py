"""Chooses how a build's outputs reach the user's folders."""

from collections.abc import Iterable, Mapping
from typing import Protocol

from hermetic.checkout.links import Links
from hermetic.engine.in_place import InPlaceOutputs
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Linked
from hermetic.options import Options
from hermetic.store.folders import Folders
from sandbox import Pool


class Delivery(Protocol):
    """Gives the user the outputs of one build."""

    def prepare(self) -> None:
        """Called before the first run."""

    def deliver(self, resolutions: Iterable[Resolution]) -> None:
        """Called with the results, dependencies first."""

    def abandon(self, requested: list[str], done: Mapping[str, Resolution]) -> None:
        """Called instead if the build is stopped."""


def choose(
    graph: Graph, options: Options, folders: Folders, pool: Pool, warnings: list[str]
) -> tuple[InPlaceOutputs, Delivery]:
    """The delivery that the graph asks for, and the engine's account of what is written in place."""
    if isinstance(graph.delivery, Linked):
        return InPlaceOutputs(graph, folders, pool, lambda _: {}), Links(graph, folders, warnings)
    from hermetic.checkout.in_place import EarlierOutputs, Placement, write_artefacts

    if graph.delivery.artefacts and not options.plan:
        write_artefacts(graph, graph.delivery.artefacts, folders.store, warnings)
    earlier = EarlierOutputs(graph, folders.store)
    outputs = InPlaceOutputs(graph, folders, pool, earlier.leftovers)
    return outputs, Placement(graph, folders, outputs, earlier, warnings)
