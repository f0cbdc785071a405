"""Keeps what earlier builds have left behind from changing a target's result.

A result should be the one that a clean checkout gives. But people also run their tools by hand, so the
checkout holds leftovers: old objects, a `dist` folder, a stamp. A tool cache is a leftover that a target
keeps on purpose. These are all the rules for both.

1. A file is taken for a leftover if it is compiled, or git ignores it, or its folder is marked as a cache.
   All sources are shown with one time and a leftover as older, so a tool that can make it again does. An
   ignored folder that holds no input is hidden. The file server applies this rule: see
   `sandbox.rules.leftovers`.
2. One run shows what a recipe asked for, not what it would have done with another answer. So the file
   server notes where a leftover may have mattered (`sandbox.fuse.checkout_use`), and the recipe runs again
   without it, or with the files in their real order (`second_runs`). What made no difference is remembered.
   A file that git tracks is in a clean checkout too, and needs no second run (`tracked`).
3. Hiding a file can change a result without any violation, as when a test runner lists a folder. After the
   build, such a recipe runs once with the file shown, and the user is told if that matters (`review`).
4. A tool cache is used only while times can tell the tool of every change, and is emptied if the tool then
   skips work that it should have done (`tool_caches`, `skipped`).
5. `verify` runs a recipe without the inputs that look like its own old products (`suspects`).
6. A target that writes in place is never shown what hermetic put there. Any other file that it reads and
   rewrites may be the user's work or an old product, and a run without it tells which (`updates`). If it
   compares the times of files that it leaves unopened, it runs again with them in their real order
   (`file_order`).

The rest of hermetic uses `LeftoverRules`, and none of the modules.
"""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import replace

from hermetic.engine.caching.check import Checker
from hermetic.engine.interfaces import Events
from hermetic.engine.leftovers import file_order, review, second_runs, suspects
from hermetic.engine.leftovers.tool_caches import CachedRun, binds_of
from hermetic.engine.leftovers.tracked import Tracked
from hermetic.engine.leftovers.updates import Updates
from hermetic.engine.resolution import Resolution
from hermetic.engine.settings import ORDINARY, RunOnce, RunSettings, RunTarget
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.report import Report
from hermetic.store import toolcaches
from hermetic.store.folders import Folders
from hermetic.store.traces import Request, Shallow
from paths import scratch
from sandbox import Job
from sandbox.rules.observations import CheckoutUse

# Gives a job its tool caches. It is told the requests that are known before the run.
PrepareJob = Callable[[Job, list[Request]], Job]
_Attempt = Callable[[PrepareJob], Awaitable[tuple[Resolution, CheckoutUse]]]


class LeftoverRules:
    """Applies the rules above to the runs of one build. The caller supplies the way to run a target."""

    def __init__(
        self, graph: Graph, options: Options, folders: Folders, checker: Checker, events: Events
    ) -> None:
        self._graph = graph
        self._options = options
        self._store = folders.store
        self._checker = checker
        self._events = events
        self._tracked = Tracked(graph.root)

    async def with_tool_caches(
        self, target: Target, settings: RunSettings, attempt: _Attempt
    ) -> tuple[Resolution, CheckoutUse]:
        """Run the target with its tool caches, and again with empty ones if its tools missed a change."""
        if not (target.tool_caches and settings.tool_caches) or settings.streams:
            return await self._with_empty_folders(target, attempt)
        with toolcaches.acquire(self._store, self._graph.root, target.name) as cache:
            if cache is None:
                return await self._with_empty_folders(target, attempt)
            if self._options.no_cache:
                cache.empty()
            while True:
                cached = CachedRun(cache, self._checker, target)
                resolution, checkout_use = await attempt(cached.prepare)
                if await cached.finish(resolution, checkout_use.readers):
                    return resolution, checkout_use
                if target.network:
                    problem = "its tools may have missed a change, so its caches were emptied; build it again"
                    return Resolution(target, "failed", error=problem, log=resolution.log), checkout_use
                self._events.message(
                    target.name, "its tools missed a change; running it again with empty caches"
                )

    async def _with_empty_folders(self, target: Target, attempt: _Attempt) -> tuple[Resolution, CheckoutUse]:
        """A run that does without its tool caches still finds their folders, as the very first run did."""
        folders = [self._store.new_folder() for _ in target.tool_caches]
        binds = binds_of(target, self._checker.project.layout.mount, folders)
        try:
            return await attempt(lambda job, _: replace(job, binds=binds) if binds else job)
        finally:
            for folder in folders:
                scratch.remove(folder)

    async def settle(self, run: RunOnce, settings: RunSettings) -> Resolution:
        """Run a target, and again for each way in which a leftover may have affected it."""
        resolution, checkout_use = await run(settings)
        resolution.compared_times = bool(checkout_use.compared)
        if resolution.trace is None or resolution.status == "skipped":
            return resolution
        if resolution.target.in_place and resolution.tree and settings.repeatable and not settings.streams:
            return await file_order.settle(resolution, run, settings, self._checker, self._tracked)
        if checkout_use == CheckoutUse():
            return resolution
        again = second_runs.SecondRuns(
            self._checker, self._events, self._tracked, run, settings, resolution, checkout_use
        )
        return await again.settle()

    async def settle_updates(self, target: Target, run: RunTarget) -> Resolution:
        """Run a target for the build. If it writes in place, tell its updates from its old products."""
        result = await run(target, ORDINARY)
        if target.in_place and result.tree:
            return await Updates(self._graph, self._checker).settle(result, run)
        if target.in_place and result.exit_code:
            self._checker.in_place.blame_hidden_leftover(result)
        return result

    async def review(self, done: Mapping[str, Resolution], run: RunTarget, report: Report) -> None:
        """Add to the report where hiding a file has changed what a recipe did."""
        build = review.FinishedBuild(self._graph, self._options, self._checker, self._tracked, run)
        await review.review(build, done, report)

    async def suspects(self, trace: Shallow) -> list[set[str]]:
        """Groups of a run's inputs that may be its own old products, for `verify` to try it without."""
        if self._graph.targets[trace.target].in_place:
            return []
        return await suspects.find(self._checker.project, self._store, self._tracked, trace)

    async def tracked_paths(self) -> set[str]:
        """The files that a clean checkout has, and the folders that hold them."""
        return await self._tracked.paths()
