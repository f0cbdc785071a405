"""Phase 2: try a target's shallow traces, here and in the remote cache, resolving what they depend on."""

from collections.abc import Awaitable, Callable, Iterator
from functools import partial
from itertools import groupby, islice

from hermetic.engine.caching import pinned
from hermetic.engine.caching.check import EVICTED, Checker
from hermetic.engine.caching.deep import hit
from hermetic.engine.caching.materialise import Materialiser
from hermetic.engine.interfaces import RemoteServices
from hermetic.engine.recipe import recipe_id
from hermetic.engine.resolution import NeedError, Resolution
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.store import index
from hermetic.store.folders import Folders
from hermetic.store.records import Record
from hermetic.store.traces import DEP, Request, Shallow

_MOST_REASONS, _FEW_REASONS = 20, 3

Depend = Callable[[Target, list[str]], Awaitable[list[Resolution]]]


def _adopt_verified(name: str, record: Record) -> None:
    record.promote(name, None)
    record.mark_verified(name)


class ShallowTraces:
    def __init__(
        self,
        graph: Graph,
        options: Options,
        checker: Checker,
        folders: Folders,
        remote: RemoteServices | None,
        done: dict[str, Resolution],
        materialiser: Materialiser,
        depend: Depend,
    ) -> None:
        self._graph = graph
        self._options = options
        self._checker = checker
        self._folders = folders
        self._remote = remote
        self._done = done
        self._materialiser = materialiser
        self._depend = depend

    async def answer(self, target: Target) -> Resolution | list[str]:
        """A hit, or else how things differ from the newest trace. Its declared dependencies are resolved."""
        if not target.cache or self._options.no_cache:
            return ["--no-cache was given" if target.cache else "it is never cached"]
        record = self._folders.store.record(target.name)
        reasons: list[str] = []
        for name in list(record.shallow):
            found = await self._try(target, name, explain=not reasons)
            if isinstance(found, Resolution):
                return found
            reasons = reasons or found
        for name in self._older(target):
            if isinstance(found := await self._try(target, name), Resolution):
                return found
        if download := self._by_sha256(target):
            return download
        reasons = reasons or [
            "its last result failed verification" if record.rejected else "it has not been built"
        ]
        found = await self._from_remote(target, self._remote) if self._remote else []
        return found if isinstance(found, Resolution) else [*reasons, *found]

    def _answers_now(self, target: Target, trace: Shallow) -> index.Answers:
        trees = {edge.key: self._done[edge.key].tree for edge in trace.edges if edge.key in self._done}
        return self._checker.answers_now(target, trees, trace)

    def _older(self, target: Target) -> Iterator[str]:
        store = self._folders.store
        if not (rows := store.older(target.name)):
            return
        recipe, load = index.recipe_of(self._checker.recipes.parts(target)), partial(store.trace, Shallow)
        rows = [row for row in rows if row.recipe == recipe]
        yield from index.search(rows, load, partial(self._answers_now, target))

    async def _from_remote(self, target: Target, remote: RemoteServices) -> Resolution | list[str]:
        """A hit, or else why the remote cache has none."""
        store, recipe = self._folders.store, recipe_id(self._checker.recipes.parts(target))
        offer = await remote.candidates(target, recipe, partial(self._answers_now, target))
        differences: list[str] = []
        for name in offer.traces:
            found = await self._try(target, name, explain=not differences)
            if isinstance(found, Resolution):
                found.status = "remote-hit"
                if name in offer.verified and store.writable:
                    store.update(target.name, partial(_adopt_verified, name))
                return found
            differences = differences or found
        if differences and not offer.miss:
            return [f"the remote cache has another result: {'; '.join(differences[:_FEW_REASONS])}"]
        return [offer.miss] if offer.miss else []

    def _by_sha256(self, target: Target) -> Resolution | None:
        """A download that the store has already, perhaps from another address or under another name."""
        if not (target.network and target.sha256 and self._folders.store.writable) or target.lock:
            return None
        if (tree := pinned.find(self._folders, target)) is None:
            return None
        edges = tuple(Request(DEP, dep, self._done[dep].tree or "") for dep in target.deps)
        trace = Shallow(target.name, self._checker.recipes.parts(target), tree, requests=edges)
        note = b"hermetic: the store has files with these hashes; only --no-cache fetches them again\n"
        return Resolution(target, "shallow-hit", trace, log=note)

    def forecast(self, target: Target, deps: list[Resolution]) -> list[str]:
        """A plan's reasons for a target whose dependencies would have to run first."""
        own = []
        newest = self._folders.store.record(target.name).shallow[:1]
        if newest and target.command and (trace := self._folders.store.trace(Shallow, newest[0])):
            own = self._checker.recipe_changes(target, trace)
            own += self._checker.changes(target, trace)
        waiting = [f"its dependency {dep.target.name} would run first" for dep in deps if dep.tree is None]
        return list(dict.fromkeys([*own, *waiting]))[:_MOST_REASONS]

    async def _try(self, target: Target, name: str, explain: bool = False) -> Resolution | list[str]:
        trace = self._folders.store.trace(Shallow, name)
        if trace is None:
            return ["its trace is no longer in the store"]
        if reasons := await self._differences(target, trace, _MOST_REASONS if explain else 1):
            return reasons
        found = hit(self._folders.store, target, name, trace)
        found.status = "shallow-hit"
        if target.name in self._materialiser.must_fetch and not await self._materialiser.fetch(found):
            self._folders.store.update(target.name, lambda record: record.drop(name))
            return [EVICTED]
        if self._options.plan and not self._remote and not self._folders.can_materialise(trace.output):
            return [EVICTED]
        return found

    async def _differences(self, target: Target, trace: Shallow, most: int) -> list[str]:
        undeclared_deps = trace.undeclared_deps
        reasons = self._checker.recipe_changes(target, trace)
        if undeclared_deps and not reasons:  # its observations are of their outputs, so they come first
            if not self._options.recording:
                return [f"it has no edge to {name}, whose output this mode hides" for name in undeclared_deps]
            reasons = await self._edge_changes(target, trace)
        if len(reasons) < most and not (reasons and undeclared_deps):
            changes = self._checker.changes(target, trace)
            reasons += islice(changes, most - len(reasons))
        if target.in_place:  # what it read of its dependencies is among its observations
            return list(dict.fromkeys(reasons))
        trees = {dep: self._done[dep].tree for dep in target.whole_deps}
        for edge in trace.edges:
            if edge.kind == DEP and trees.get(edge.key, edge.value) != edge.value:
                reasons.append(f"its dependency {edge.key} changed")
        return list(dict.fromkeys(reasons))[:most] or await self._edge_changes(target, trace)

    async def _edge_changes(self, target: Target, trace: Shallow) -> list[str]:
        """Resolves the run's `need` calls in order. After one differs, it might never make the next."""
        asked = (edge for edge in trace.edges if edge.kind != DEP)
        for _, call in groupby(asked, key=lambda edge: edge.call):
            trees = {edge.key: edge.value for edge in call}
            if gone := [name for name in trees if name not in self._graph.targets]:
                return [f"its dependency {name} no longer exists" for name in gone]
            try:
                deps = await self._depend(target, list(trees))
            except NeedError as error:
                return [str(error)]
            unbuilt = "would run first" if self._options.plan else "was not built"
            reasons = [
                f"its dependency {dep.target.name} {'changed' if dep.tree else unbuilt}"
                for dep in deps
                if dep.tree is None or (dep.tree != trees[dep.target.name] and not target.in_place)
            ]
            if reasons:
                return reasons
        return []
