"""Resolutions, written up as the report."""

import os
from collections.abc import Iterator, Mapping

from hermetic.engine.resolution import Resolution
from hermetic.engine.session import Session
from hermetic.graph import Graph
from hermetic.options import Options
from hermetic.report import MISSING_EDGE, UNDECLARED_WRITE, Report, TargetResult, Violation


def blank(graph: Graph, options: Options) -> Report:
    return Report(graph.root, graph.file, graph.format, options.mode)


def result(session: Session, resolution: Resolution, skip_log: int = 0) -> TargetResult:
    target, tree = resolution.target, resolution.tree
    return TargetResult(
        target.name,
        resolution.status,
        target.file,
        target.line,
        tree,
        session.folders.path(tree) if tree and tree in session.folders.ready else None,
        resolution.started,
        resolution.seconds,
        resolution.reasons,
        tuple(resolution.deps),
        target.group,
        bool(target.command or target.skip or target.fail),
        os.fsdecode(resolution.log[skip_log:]),
        resolution.error,
        resolution.trace_id is not None and resolution.trace_id in session.store.record(target.name).verified,
    )


def violations(session: Session, resolution: Resolution) -> Iterator[Violation]:
    target = resolution.target
    breaches = resolution.trace.breaches if resolution.trace else ()
    if session.steps and resolution.trace:
        breaches = session.steps.with_hindsight(resolution.trace)
    for kind, path, process in breaches:
        maker = session.steps.maker(path) if session.steps and kind == MISSING_EDGE else None
        yield Violation(target.name, kind, path, process, session.graph.advice(target, kind, path, maker))


def fill(report: Report, session: Session, done: Mapping[str, Resolution]) -> None:
    """In the graph's order, so that the report does not depend on what finished first."""
    targets, requested = session.graph.targets, set(report.requested)
    resolutions = [
        done.get(name) or Resolution(targets[name], "skipped", error="the build did not get that far")
        for name in targets
        if name in done or name in requested
    ]
    report.seconds = session.now
    report.targets = [result(session, resolution) for resolution in resolutions]
    report.violations = [found for resolution in resolutions for found in violations(session, resolution)]
    report.findings = [
        Violation(
            target.name,
            UNDECLARED_WRITE,
            path,
            "",
            session.graph.advice(target, UNDECLARED_WRITE, path, None),
        )
        for target, trace in ((resolution.target, resolution.trace) for resolution in resolutions)
        for path in (trace.writes if trace else ())
    ]
    report.warnings = session.warnings
