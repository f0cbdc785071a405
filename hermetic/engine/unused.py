"""Declared inputs that no run looked at."""

from collections.abc import Mapping

from hermetic.engine.resolution import Resolution
from hermetic.engine.session import Session
from hermetic.report import UNUSED_INPUT, Violation


def unused_inputs(session: Session, done: Mapping[str, Resolution]) -> list[Violation]:
    found = []
    for resolution in done.values():
        target, trace = resolution.target, resolution.trace
        if trace and resolution.tree and not target.group and not target.in_place:
            seen = {session.project.relative(fact.path) for fact in trace.facts}
            for path in target.inputs:
                if path not in seen and session.probe.kind(f"{session.graph.root}/{path}") == "file":
                    fix = session.graph.advice(target, UNUSED_INPUT, path, None)
                    found.append(Violation(target.name, UNUSED_INPUT, path, "", fix))
    return found
