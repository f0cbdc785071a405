"""Phase 1: find a deep trace that holds all the way down. It runs nothing and waits for nothing."""

import time
from collections.abc import Generator

from hermetic.engine.caching.check import Checker
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.store.objects import BLOB, Store
from hermetic.store.traces import Deep, Shallow

# Yields the name of a dependency, and is sent that dependency's deep id.
_Search = Generator[str, str | None, Resolution | None]


def hit(store: Store, target: Target, name: str, trace: Shallow) -> Resolution:
    log = store.get(BLOB, trace.log) if trace.log else None
    return Resolution(target, "deep-hit", trace, name, log=log or b"", started=time.monotonic())


class DeepTraces:
    def __init__(
        self,
        graph: Graph,
        options: Options,
        checker: Checker,
        done: dict[str, Resolution],
        must_fetch: set[str],
    ) -> None:
        self._graph = graph
        self._options = options
        self._checker = checker
        self._done = done
        self._must_fetch = must_fetch
        self.answers: dict[str, Resolution | None] = {}  # None also while it is being looked for

    def answer(self, name: str) -> Resolution | None:
        """The target's deep hit, if any. It does not recurse, since a chain may be very deep."""
        stack: list[tuple[str, _Search]] = []
        wanted, reply = name, None
        while True:
            if known := self._done.get(wanted) or self.answers.get(wanted):
                reply = known.deep_id
            else:
                reply = None
                if wanted not in self.answers and wanted in self._graph.targets:
                    self.answers[wanted] = None
                    stack.append((wanted, self._search(self._graph.targets[wanted])))
            while stack:
                try:
                    wanted = stack[-1][1].send(reply)
                    break
                except StopIteration as finished:
                    self.answers[stack.pop()[0]] = found = finished.value
                    reply = found and found.deep_id
            else:
                return self.answers.get(name)

    def _search(self, target: Target) -> _Search:
        store = self._checker.store
        if not target.cache or self._options.no_cache or target.name in self._must_fetch or target.obstacle:
            return None
        record = store.record(target.name)
        for name in record.deep:
            deep = store.trace(Deep, name)
            trace = store.trace(Shallow, deep.shallow) if deep and deep.shallow in record.shallow else None
            if not (deep and trace) or self._checker.recipe_changes(target, trace):
                continue
            if trace.undeclared_deps and not self._options.recording:
                continue
            for edge in trace.edges:
                if (current := (yield edge.key)) is None or current != deep.deps.get(edge.key):
                    break
            else:
                if not any(self._checker.changes(target, trace)):
                    self._checker.publish(trace)
                    found = hit(store, target, deep.shallow, trace)
                    found.deep_id = name
                    return found
        return None
