"""The parts that one build works with."""

import os
import time
from collections.abc import Callable
from typing import Protocol

from hermetic.engine.caching.check import Checker
from hermetic.engine.caching.requests import Sources
from hermetic.engine.imported.steps import InPlaceSteps
from hermetic.engine.recipe import Recipes
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.probe import ALWAYS_IGNORED
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from hermetic.writers.progress import Progress
from sandbox.disk import below
from sandbox.layout import WORKSPACE, Layout
from sandbox.pool import Pool
from sandbox.view import Grants, Project


class Remote(Protocol):
    """A cache or a farm elsewhere. It never raises for a fault of the server: it warns, and says no."""

    async def candidates(self, target: Target, recipe: str) -> list[str]:
        """Shallow traces to try, now in the store with their host sets, logs and tree manifests."""

    async def fetch(self, tree: str) -> bool:
        """Put the tree's blobs in the store."""

    def offer(self, resolution: Resolution) -> None:
        """A stored result, which it may upload."""

    async def execute(
        self, target: Target, deps: list[Resolution], stopping: Callable[[], bool]
    ) -> Resolution | None:
        """None to have it run here."""


def layout_of(graph: Graph, store: Store) -> Layout:
    # A path is allowed both as it was named and as it really is.
    named = [os.path.normpath(path) for path in (*graph.host_paths, *graph.host_bin)]
    host_paths = tuple(dict.fromkeys([*named, *map(store.probe.realpath, named)]))
    mount = graph.root if graph.imported else WORKSPACE
    return Layout(graph.root, mount, graph.folders, (*ALWAYS_IGNORED, *graph.ignore), store.root, host_paths)


class Session:
    def __init__(self, graph: Graph, options: Options, store: Store, pool: Pool, progress: Progress) -> None:
        self.graph = graph
        self.options = options
        self.store = store
        self.probe = store.probe
        self.pool = pool
        self.progress = progress
        self.remote: Remote | None = None
        self.warnings = list(graph.warnings)
        self.began = time.monotonic()
        self.folders = Folders(store)
        self.layout = pool.layout
        self.steps = InPlaceSteps(graph, self.folders, store, pool) if graph.imported else None
        self.project = Project(self.layout, self.probe, self.steps.products if self.steps else None)
        self.recipes = Recipes(graph, self.layout, self.probe)
        self.sources = Sources(self.project, self.probe)
        self.checker = Checker(self.project, store, self.recipes, self.sources)
        # A tool that lives inside an imported project, such as a virtual environment, is no source.
        self._tools = tuple(filter(None, (below(path, graph.root) for path in self.layout.host_paths)))

    @property
    def now(self) -> float:
        return time.monotonic() - self.began

    def may_reuse(self, target: Target) -> bool:
        return target.cache and not self.options.no_cache

    def grants(self, target: Target, borrowed: tuple[str, ...] = (), record: bool = False) -> Grants:
        record = record or self.options.recording
        if self.steps and target.in_place:
            paths = (*target.inputs, *self._tools) if target.in_place.judged else ("",)
            return Grants((), paths, record, self.steps.step(target.name, borrowed))
        always = (path for path in (target.recipe, target.item) if path is not None)
        return Grants(target.inputs, (*target.implicit_inputs, *always), record)
