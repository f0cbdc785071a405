"""Steps that update a file in place, as `msgmerge -U` does.

A step does not see the outputs that hermetic put there earlier. Any other file at an output's path may
hold the user's work, so the step sees it. But it may as well be an old product of the build's own tool.
So if the step makes use of it, a second run without it tells which it is.
"""

import shutil
from collections.abc import Awaitable, Callable, Iterable
from dataclasses import replace

from hermetic.engine.resolution import Resolution
from hermetic.engine.running.variation import Variation
from hermetic.graph import Graph, Target
from hermetic.store.folders import Folders
from hermetic.store.traces import Fact
from hermetic.store.trees import Entry, Tree
from paths import FILE, FOLDER, LINK, below, join, kind_of, scratch, withheld_by
from sandbox.rules.shown import ABSENT, READ, STAT, UNDECLARED

Run = Callable[[Target, Variation], Awaitable[Resolution]]


class Updates:
    def __init__(
        self,
        graph: Graph,
        folders: Folders,
        is_foreign: Callable[[str], bool],
        from_disk: Callable[[Target, str], bool],
        is_up_to_date: Callable[[Target], bool],
    ) -> None:
        """`is_foreign`: is there a file that hermetic did not write? `from_disk`: would a step see it?"""
        self._graph = graph
        self._folders = folders
        self._store = folders.store
        self._probe = folders.store.probe
        self._is_up_to_date = is_up_to_date  # as the build's own tool would judge
        self._is_foreign = is_foreign
        self._from_disk = from_disk
        self._shown: dict[str, frozenset[str]] = {}
        self.hidden: dict[str, frozenset[str]] = {}  # by step: files that proved to be its old products
        self.carried: dict[str, set[str]] = {}  # by step: shown outputs that it left as they were
        self.originals: dict[str, str] = {}  # the blob that each updated file had when its step read it

    def shown(self, target: Target) -> frozenset[str]:
        """The outputs whose old version the step sees."""
        if target.name not in self._shown:
            self._shown[target.name] = frozenset(
                path
                for path in (target.in_place.outputs if target.in_place else ())
                if not self._graph.is_generated(path)
                and self._is_foreign(path)
                and self._kind(path) != FOLDER
            )
        return self._shown[target.name] - self.hidden.get(target.name, frozenset())

    def is_update(self, result: Resolution, path: str) -> bool:
        """Whether the step made this file from the user's version. Only then does its trace hold that."""
        if path in self.originals:
            return True
        if not (result.trace and self._is_foreign(path) and self._from_disk(result.target, path)):
            return False
        real = self._real(path)
        return any(fact.path == real and fact.value != ABSENT.fact for fact in result.trace.facts)

    def _kind(self, path: str) -> str | None:
        return kind_of(self._probe.lstat(join(self._graph.root, path)))

    async def run(self, target: Target, run: Run) -> Resolution:
        assert target.in_place
        built_before = any(map(self._is_foreign, target.in_place.outputs))
        result = await run(target, Variation(tentative=built_before))
        rewritten, used = self._old_files(result) if result.tree or built_before else ([], [])
        if trial := await self._try_without(result, [*used, *self._compared(result)], run):
            return trial
        if result.trace and rewritten:
            if used and self._is_up_to_date(target):
                result.trace = replace(result.trace, output=self._with_old_versions(result, used))
            tree = self._tree(result)
            read = {fact.path: fact.value for fact in result.trace.facts if fact.aspect == READ}
            self.originals |= {path: read.get(self._real(path), tree[path].blob) for path in used}
            result.trace = replace(result.trace, facts=self._facts_after(result, tree, rewritten, used))
        return result

    def _compared(self, result: Resolution) -> list[str]:
        """Undeclared files that it read and left. It may have found its old side file still right."""
        violations = result.trace.violations if result.trace and result.tree else ()
        paths = (each.path for each in violations if each.kind == UNDECLARED)
        return [path for path in paths if self._graph.is_generated(path)]

    def _with_old_versions(self, result: Resolution, paths: list[str]) -> str:
        """Its tree with these files as they are on disk: they have been updated, and once is enough."""
        assert result.tree
        out = shutil.copytree(self._folders.path(result.tree), self._store.lease.new_path(), symlinks=True)
        for path in paths:
            scratch.remove(f"{out}/{path}")
            shutil.copy(self._real(path), f"{out}/{path}", follow_symlinks=False)
        return self._folders.ingest(out)

    def _old_files(self, result: Resolution) -> tuple[list[str], list[str]]:
        """The files on disk that the run made anew, and those whose old version mattered to it."""
        target, facts = result.target, result.trace.facts if result.trace else ()
        read = {fact.path for fact in facts if fact.aspect == READ}
        if result.tree:
            files = (path for path, entry in self._tree(result).items() if entry.kind != FOLDER)
            rewritten, carried = self._on_disk(target, files), self.carried.get(target.name, ())
            return rewritten, [path for path in rewritten if path in carried or self._real(path) in read]
        if not result.exit_code:
            return [], []
        # `mkdir` and `ln -s` fail at the mere sight of their old output.
        seen = {fact.path for fact in facts if fact.aspect == STAT and fact.value != ABSENT.fact}
        unread = filter(None, (below(real, self._graph.root) for real in seen - read))
        return [], [*self.shown(target), *self._on_disk(target, unread)]

    async def _try_without(self, result: Resolution, used: list[str], run: Run) -> Resolution | None:
        """The result of a run that does not see the old files, if they prove to be mere products."""
        target, hidden, trial = result.target, frozenset[str](), None
        while more := {path for path in used if self._may_be_product(target, path)} - hidden:
            self.hidden[target.name] = hidden = hidden | more
            trial = await run(target, Variation(quiet=True))
            used = self._old_files(trial)[1]
        if trial:
            fresh, updated = self._tree(trial), self._tree(result)
            if all(self._is_product(path, fresh.get(path), updated.get(path)) for path in hidden):
                trial.started, trial.shown = result.started, len(trial.log) if result.shown else 0
                return trial
            del self.hidden[target.name]
        return None

    def _tree(self, result: Resolution) -> Tree:
        return (result.tree and self._store.tree(result.tree)) or {}

    def _real(self, path: str) -> str:
        return join(self._graph.root, path)

    def _on_disk(self, target: Target, paths: Iterable[str]) -> list[str]:
        return [path for path in paths if self._from_disk(target, path) and self._kind(path)]

    def _may_be_product(self, target: Target, path: str) -> bool:
        """An undeclared file may be one only if it was written after the build file."""
        assert target.in_place
        if path in target.in_place.outputs:
            return True
        status, build_file = self._probe.lstat(self._real(path)), self._probe.lstat(self._graph.file)
        if (
            path in target.inputs
            or not (status and build_file)
            or below(path, self._graph.build_folder) is None
        ):
            return False
        return status.st_mtime_ns >= build_file.st_mtime_ns and below(target.cwd, path) is None

    def _is_product(self, path: str, fresh: Entry | None, updated: Entry | None) -> bool:
        """Whether nothing is lost by taking the `fresh` version, which was made without the old one."""
        if fresh is None or fresh == updated or self._graph.is_generated(path):
            return fresh is not None
        if fresh.kind != self._kind(path):
            return False
        if fresh.kind == LINK:
            return fresh.target == self._probe.readlink(self._real(path))
        return fresh.kind == FOLDER or fresh.blob == self._probe.digest(self._real(path))

    def _facts_after(
        self, result: Resolution, tree: Tree, rewritten: list[str], used: list[str]
    ) -> tuple[Fact, ...]:
        """The trace of a step that is up to date once its results are in place, as it is under ninja.

        It depends on the new version of what it updated, and not at all on what it overwrote unread.
        """
        assert result.trace
        reals = set(map(self._real, rewritten))
        facts = [fact for fact in result.trace.facts if fact.path not in reals]
        before = {fact.path: fact.value for fact in result.trace.facts if fact.aspect == STAT}
        for path in used:
            entry, real = tree[path], self._real(path)
            verdict = before[real][1:].partition(":")[0] if before.get(real, "").startswith("!") else None
            shown = entry.shown()._replace(verdict=verdict)
            if entry.kind == FILE and (old := self._probe.lstat(real)):  # it will keep the old file's mode
                shown = shown._replace(private=entry.withheld | withheld_by(old.st_mode))
            facts.append(Fact(0, STAT, real, shown.fact))
            facts += [Fact(0, READ, real, entry.blob)] if entry.kind == FILE else []
        return tuple(sorted(facts))
