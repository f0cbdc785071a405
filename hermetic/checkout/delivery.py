"""Chooses how a build's targets write, and how their outputs reach the user's folders."""

from hermetic.checkout.in_place import Placement, write_artefacts
from hermetic.checkout.ledger import Ledger
from hermetic.checkout.links import Links
from hermetic.engine.policies import Policy
from hermetic.engine.policies.in_place import InPlacePolicy
from hermetic.engine.policies.manifest import ManifestPolicy
from hermetic.graph import Graph
from hermetic.options import Options
from hermetic.store.folders import Folders
from sandbox import Pool, Project

Delivery = Links | Placement


def choose(
    graph: Graph, options: Options, folders: Folders, pool: Pool, warnings: list[str]
) -> tuple[Policy, Delivery]:
    if not graph.imported:
        project = Project(pool.layout, folders.store.probe)
        return ManifestPolicy(project, options.recording), Links(graph, folders, warnings)
    if not options.plan:
        write_artefacts(graph.root, graph.artefacts, folders.store.probe)
    ledger = Ledger(graph, folders.store)
    policy = InPlacePolicy(graph, folders, pool, ledger.leftovers, options.recording)
    return policy, Placement(graph, folders, policy, ledger, warnings)
