"""Chooses how a build's targets write, and how their outputs reach the user's folders."""

from typing import TYPE_CHECKING, TypeAlias

from hermetic.checkout.links import Links
from hermetic.engine.coordinator import Coordinator
from hermetic.engine.policies import Policy
from hermetic.engine.policies.manifest import ManifestPolicy
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.store.folders import Folders
from sandbox import Pool
from sandbox.rules.view import Project

if TYPE_CHECKING:
    from hermetic.checkout.in_place import Placement

Delivery: TypeAlias = "Links | Placement"


def choose(
    graph: Graph, options: Options, folders: Folders, pool: Pool, warnings: list[str]
) -> tuple[Policy, Delivery]:
    if not graph.imported:
        project = Project(pool.layout, folders.store.probe)
        return ManifestPolicy(project, options.recording), Links(graph, folders, warnings)
    from hermetic.checkout.history import History
    from hermetic.checkout.in_place import Placement, write_artefacts
    from hermetic.checkout.ledger import Ledger, in_store
    from hermetic.checkout.ninja_log import NinjaLog
    from hermetic.checkout.outside import OutsideSteps
    from hermetic.engine.policies.in_place import InPlacePolicy

    store = folders.store
    if graph.artefacts and not options.plan:
        write_artefacts(graph, store, warnings)
    ledger = Ledger(graph.root, in_store(store.root, graph.file), store.probe)
    log = None if graph.ninja_log is None else NinjaLog(graph, store.probe)
    history = History(graph, ledger, log)

    async def run_outside(target: Target, coordinator: Coordinator) -> Resolution:
        return await OutsideSteps(graph, store, policy, placement, log).resolve(target, coordinator)

    policy = InPlacePolicy(graph, folders, pool, history, run_outside, options.recording)
    placement = Placement(graph, folders, policy, ledger, history, log, warnings)
    return policy, placement
