"""Tells whether an in-place target has updated a file of the user's, as one does a lock file.

A file that hermetic did not write may hold the user's work, so the target sees it. But it may as well be an
old product of running the tool by hand. If the run makes use of it, a second run without it tells which.
"""

from collections.abc import Iterable
from dataclasses import replace

from hermetic.engine.caching.check import Checker
from hermetic.engine.resolution import Resolution
from hermetic.engine.settings import RunSettings, RunTarget
from hermetic.graph import Graph, Target
from hermetic.store.traces import Fact
from hermetic.store.trees import Entry, Tree
from paths import FILE, FOLDER, LINK, below, join, kind_of, withheld_by
from sandbox.rules.shown import ABSENT, READ, STAT


class Updates:
    """Judges the files outside its own folder that a run has rewritten. Paths are relative to the root."""

    def __init__(self, graph: Graph, checker: Checker) -> None:
        self._graph = graph
        self._in_place = checker.in_place
        self._store = checker.store
        self._probe = checker.store.probe

    async def settle(self, result: Resolution, run: RunTarget) -> Resolution:
        """The result to keep, given that of a run which has succeeded."""
        rewritten, used = self._old_files(result)
        if second := await self._try_without(result, used, run):
            return second
        if result.trace and rewritten:
            read = {fact.path: fact.value for fact in result.trace.facts if fact.aspect == READ}
            self._in_place.originals |= {path: read[self._real(path)] for path in used}
            result.trace = replace(result.trace, facts=self._facts_after(result, rewritten, used))
        return result

    def _old_files(self, result: Resolution) -> tuple[list[str], list[str]]:
        """The files on disk that the run made anew, and those whose old version mattered to it."""
        target, facts = result.target, result.trace.facts if result.trace else ()
        read = {fact.path for fact in facts if fact.aspect == READ}
        if result.tree:
            files = (path for path, entry in self._tree(result).items() if entry.kind != FOLDER)
            rewritten = self._on_disk(target, files)
            return rewritten, [path for path in rewritten if self._real(path) in read]
        if not result.exit_code:
            return [], []
        # `mkdir` and `ln -s` fail at the mere sight of their old output.
        seen = {fact.path for fact in facts if fact.aspect == STAT and fact.value != ABSENT.fact}
        unread = filter(None, (below(real, self._graph.root) for real in seen - read))
        return [], self._on_disk(target, unread)

    async def _try_without(self, result: Resolution, used: list[str], run: RunTarget) -> Resolution | None:
        """The result of a run that does not see the old files, if they prove to be mere products."""
        target, hidden, second = result.target, frozenset[str](), None
        while more := {path for path in used if self._may_be_product(target, path)} - hidden:
            self._in_place.hidden[target.name] = hidden = hidden | more
            second = await run(target, RunSettings(quiet=True))
            used = self._old_files(second)[1]
        if second:
            fresh, updated = self._tree(second), self._tree(result)
            if all(self._is_product(path, fresh.get(path), updated.get(path)) for path in hidden):
                second.started, second.shown = result.started, len(second.log) if result.shown else 0
                return second
            del self._in_place.hidden[target.name]
        return None

    def _tree(self, result: Resolution) -> Tree:
        return (result.tree and self._store.tree(result.tree)) or {}

    def _real(self, path: str) -> str:
        return join(self._graph.root, path)

    def _kind(self, path: str) -> str | None:
        return kind_of(self._probe.lstat(self._real(path)))

    def _on_disk(self, target: Target, paths: Iterable[str]) -> list[str]:
        return [path for path in paths if self._in_place.is_from_disk(target, path) and self._kind(path)]

    def _may_be_product(self, target: Target, path: str) -> bool:
        """Whether the file could be an old product, which takes that it was written after the build file."""
        status, build_file = self._probe.lstat(self._real(path)), self._probe.lstat(self._graph.file)
        if not (status and build_file):
            return False
        return status.st_mtime_ns >= build_file.st_mtime_ns and below(target.cwd, path) is None

    def _is_product(self, path: str, fresh: Entry | None, updated: Entry | None) -> bool:
        """Whether nothing is lost by taking the `fresh` version, which was made without the old one."""
        if fresh is None or fresh == updated:
            return fresh is not None
        if fresh.kind != self._kind(path):
            return False
        if fresh.kind == LINK:
            return fresh.target == self._probe.readlink(self._real(path))
        return fresh.kind == FOLDER or fresh.blob == self._probe.digest(self._real(path))

    def _facts_after(self, result: Resolution, rewritten: list[str], used: list[str]) -> tuple[Fact, ...]:
        """The facts that make the target up to date once its results are in place.

        It depends on the new version of what it updated, and not at all on what it overwrote unread.
        """
        assert result.trace
        tree, reals = self._tree(result), set(map(self._real, rewritten))
        facts = [fact for fact in result.trace.facts if fact.path not in reals]
        for path in used:
            entry, real = tree[path], self._real(path)
            shown = entry.shown()
            if entry.kind == FILE and (old := self._probe.lstat(real)):  # it will keep the old file's mode
                shown = shown._replace(withheld=entry.withheld | withheld_by(old.st_mode))
            facts.append(Fact(0, STAT, real, shown.fact))
            facts += [Fact(0, READ, real, entry.blob)] if entry.kind == FILE else []
        return tuple(sorted(facts))
