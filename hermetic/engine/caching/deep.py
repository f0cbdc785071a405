"""Phase 1: find a deep trace that holds all the way down. It runs nothing and waits for nothing."""

from collections.abc import Generator

from hermetic.engine.resolution import Resolution
from hermetic.engine.session import Session
from hermetic.graph import Target
from hermetic.store.objects import BLOB
from hermetic.store.traces import BORROW, Deep, Shallow

# Yields the name of a dependency, and is sent that dependency's deep id.
_Search = Generator[str, str | None, Resolution | None]


def borrowed_by(trace: Shallow) -> tuple[str, ...]:
    return tuple(edge.key for edge in trace.edges if edge.kind == BORROW)


def hit(session: Session, target: Target, name: str, trace: Shallow) -> Resolution:
    log = session.store.get(BLOB, trace.log) if trace.log else None
    return Resolution(target, "deep-hit", trace, name, log=log or b"", started=session.now)


class DeepTraces:
    def __init__(self, session: Session, done: dict[str, Resolution], careful: set[str]) -> None:
        self._session = session
        self._done = done
        self._careful = careful
        self.answers: dict[str, Resolution | None] = {}  # None also while it is being looked for

    def answer(self, name: str) -> Resolution | None:
        """On a stack of its own, since a chain may be far deeper than Python's."""
        stack: list[tuple[str, _Search]] = []
        wanted, reply = name, None
        while True:
            if known := self._done.get(wanted) or self.answers.get(wanted):
                reply = known.deep_id
            else:
                reply = None
                if wanted not in self.answers and wanted in self._session.graph.targets:
                    self.answers[wanted] = None
                    stack.append((wanted, self._search(self._session.graph.targets[wanted])))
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
        session, store = self._session, self._session.store
        if not session.may_reuse(target) or target.name in self._careful or target.skip or target.fail:
            return None
        record = store.record(target.name)
        for name in record.deep:
            deep = store.trace(Deep, name)
            trace = store.trace(Shallow, deep.shallow) if deep and deep.shallow in record.shallow else None
            if not (deep and trace) or session.checker.recipe_changes(target, trace):
                continue
            if borrowed_by(trace) and not session.options.recording:
                continue
            for edge in trace.edges:
                if (current := (yield edge.key)) is None or current != deep.deps.get(edge.key):
                    break
            else:
                if not any(
                    session.checker.changes(target, trace, session.grants(target, borrowed_by(trace)))
                ):
                    if session.steps:
                        session.steps.publish(target.name, trace.output)
                    found = hit(session, target, deep.shallow, trace)
                    found.deep_id = name
                    return found
        return None
