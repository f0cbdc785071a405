"""Finds, by extra runs, which of the files that a recipe looked at are its own products.

An earlier build leaves products among the sources, and a tool such as make takes them for up to date.
Declaring one as an input would have every later build reuse it. The results of those runs are thrown away.
"""

import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.resolution import Resolution
from hermetic.engine.settings import RunSettings
from hermetic.graph import Target
from hermetic.manifest import kinds
from hermetic.manifest.footprint import Footprint
from hermetic.manifest.made import Made
from paths import FOLDER, Patterns, escape, join
from sandbox.rules.leftovers import is_compiled
from sandbox.rules.shown import EPOCH

_MOST_GUESSES = 8


async def run_and_discard(
    coordinator: Coordinator,
    target: Target,
    hidden: Iterable[str],
    times: Mapping[str, int] | None = None,
    record: bool = True,
) -> Resolution:
    """A silent run without `hidden`, which leaves the cache and the tool caches alone."""
    hidden = (*hidden, *(escape(path) for path in target.tool_caches if not path.startswith("~/")))
    settings = RunSettings(quiet=True, record=record, hidden=hidden, times=times or {}, repeatable=False)
    return await coordinator.runner.run(replace(target, tool_caches=()), settings)


def made_by(run: Resolution) -> set[str]:
    return set(run.written) - run.removed


class ProductFinder:
    """Finds the old products of one run. After `find`, `run` is that run with `patterns` hidden."""

    def __init__(
        self, coordinator: Coordinator, run: Resolution, footprint: Footprint, tracked: Collection[str]
    ) -> None:
        """`tracked` are the paths that git tracks."""
        self.run = run
        self.paths: set[str] = set()
        self.patterns: list[str] = []
        self._coordinator = coordinator
        self._project = coordinator.checker.project
        self._footprint = footprint
        self._tracked = tracked
        self._has_tried = False
        self._needs_folders = False  # the recipe writes in folders that it does not make
        self._written = made_by(run) | footprint.written  # by any run so far
        self._candidates = sorted(
            filter(self._may_be_leftover, footprint.undeclared | footprint.passed), key=self._age
        )

    async def find(self, may_rerun: bool) -> None:
        """Without `may_rerun`, it finds only those that the run wrote, and that are plainly not sources."""
        footprint = self._footprint
        rewritten = {*filter(self._may_be_leftover, self._written - footprint.used)}
        rewritten |= set(filter(self._looks_made, self._candidates)) & self._written
        may_try = may_rerun and not self.run.target.network  # or another run would repeat its requests
        if may_try and self.run.status == "failed" and await self._passes_when_clean():
            return
        if not may_try or self.run.status == "failed":
            self._needs_folders = may_rerun  # a known tool makes its own folders, but any other may not
            caches = {kinds.scratch_folder(path) for path in self._written} - {None}
            cached = (path for path in self._candidates if kinds.scratch_folder(path) in caches)
            self._accept(set(filter(self._looks_made, (*rewritten, *cached))), self.run)
        else:
            await self._find_by_rerunning(rewritten)

    async def _find_by_rerunning(self, rewritten: set[str]) -> None:
        remade = await self._remade_when_older()
        likely = [path for path in self._candidates if path in remade or self._looks_made(path)]
        await self._hide_most(
            [*(path for path in likely if path not in rewritten), *sorted(rewritten, key=self._age)]
        )
        untracked = (path for path in reversed(self._candidates) if path not in self._tracked)
        tried = {*likely, *rewritten}
        for path in [path for path in untracked if path not in tried][:_MOST_GUESSES]:
            if not await self._hide_if_remade_alike(path):
                break

    def _real(self, path: str) -> str:
        return join(self._project.layout.root, path)

    def _looks_made(self, path: str) -> bool:
        real = self._real(path)
        by_name = kinds.looks_made(path) or kinds.build_folder(path)
        return path not in self._tracked and bool(by_name or is_compiled(real, os.access(real, os.X_OK)))

    def _may_be_leftover(self, path: str) -> bool:
        return not kinds.is_exempt(self._project, path) and os.path.lexists(self._real(path))

    def _age(self, path: str) -> tuple[int, str]:
        """Sorts the oldest file first."""
        status = self._project.disk.lstat(self._real(path))
        return status.st_mtime_ns if status else 0, path

    async def _passes_when_clean(self) -> bool:
        """A leftover can make it fail, as when `ln -s` finds its link there, and so keep it from the rest."""
        if not any(map(self._looks_made, self._candidates)):
            return False
        project = self._project
        found = project.disk.find(project.layout.root, Patterns(["**"]), project.ignored)
        files = (path for path, kind in found if kind != FOLDER and self._may_be_leftover(path))
        products = sorted(filter(self._looks_made, files), key=self._age)
        if (await self._rerun_without(set(products))).status != "failed":
            await self._hide_most(products)
        return self.run.status != "failed"

    async def _remade_when_older(self) -> set[str]:
        """What the recipe writes only if its sources look newer.

        The files are given times in one order and then in the reverse, so that each pair is seen both
        ways. That is worth doing only if a file may have been looked at and never opened.
        """
        unopened = self._footprint.seen - self._footprint.opened
        may_compare = self.run.status != "ran" or self.run.compared_times
        if not self._candidates or not (may_compare or any(map(self._may_be_leftover, unopened))):
            return set()
        before = set(self._written)
        paths = sorted(path for path in self._footprint.seen if not kinds.installed_in(self._project, path))
        for order in (paths, paths[::-1]):
            await self._rerun(times={path: (EPOCH + 2 * place) * 10**9 for place, path in enumerate(order)})
        return self._written - before

    async def _hide_most(self, suspects: list[str]) -> None:
        """Hide as many as the recipe makes again. The first are the most likely to be sources."""
        while suspects:
            run = await self._rerun_without(set(suspects))
            failed = run.status == "failed"
            written = self._written if failed else made_by(run)  # a run that failed did not get far
            alike = set(map(_kind, written))
            remade = [
                path
                for path in suspects
                if path in written or (self._looks_made(path) and _kind(path) in alike)
            ]
            if remade != suspects:
                suspects = remade
            elif failed:
                suspects = suspects[(len(suspects) + 1) // 2 :]
            else:
                self._accept(set(suspects), run)
                return

    async def _rerun_without(self, paths: set[str]) -> Resolution:
        """Hide whole folders if the recipe makes them, and else only what is in them."""
        self._needs_folders = False
        run = await self._rerun(whole := self._patterns(paths))
        if run.status == "failed":
            self._needs_folders = True
            if (emptied := self._patterns(paths)) != whole:
                return await self._rerun(emptied)
        return run

    async def _hide_if_remade_alike(self, path: str) -> bool:
        """For a file that is made only where it is missing. If its bytes differ, it may hold an edit."""
        run = await self._rerun(self.patterns, keep=path)
        store = self._coordinator.folders.store
        tree = (run.tree and store.tree(run.tree)) or {}
        entry = tree.get(os.path.relpath(f"/{path}", f"/{run.target.cwd}"))
        if not (entry and entry.blob and entry.blob == store.probe.digest(self._real(path))):
            return False
        self._accept({*self.paths, path}, run)
        return True

    def _accept(self, paths: set[str], run: Resolution) -> None:
        self.paths, self.patterns, self.run = paths, self._patterns(paths), run

    def _patterns(self, paths: set[str]) -> list[str]:
        sources = {*self._tracked, *self._footprint.used}
        module = self._footprint.target.module
        return Made(self._project, module, paths, sources, lambda _: self._needs_folders).patterns(paths)

    async def _rerun(
        self, hidden: Iterable[str] = (), times: Mapping[str, int] | None = None, keep: str | None = None
    ) -> Resolution:
        target = self._footprint.target
        if not self._has_tried:
            why = "to tell its products from its sources"
            self._coordinator.events.message(None, f"trying {target.name} again, {why}")
            self._has_tried = True
        if keep:
            target = replace(target, outputs=(*target.outputs, escape(keep)))
        run = await run_and_discard(self._coordinator, target, hidden, times)
        self._written.update(made_by(run))
        return run


def _kind(path: str) -> tuple[str, str]:
    """Shared by a product and those that are left of sources which have since been removed."""
    if folder := kinds.scratch_folder(path):
        return folder, ""
    return kinds.build_folder(path) or os.path.dirname(path), kinds.suffix_of(path) or path
