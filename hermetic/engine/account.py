"""Turns resolutions into the rows of the report."""

import os
import time
from collections.abc import Iterable, Iterator, Mapping

from hermetic.engine import logs
from hermetic.engine.in_place import InPlaceOutputs
from hermetic.engine.resolution import Resolution, Trust
from hermetic.graph import Graph, Target
from hermetic.options import Options
from hermetic.report import MISSING_EDGE, NETWORK_ATTEMPT, UNDECLARED_WRITE, Report, TargetResult, Violation
from hermetic.store.folders import Folders


def blank(graph: Graph, options: Options) -> Report:
    return Report(graph.root, graph.file, graph.format, options.mode)


class Account:
    def __init__(self, graph: Graph, folders: Folders, in_place: InPlaceOutputs, cwd: str) -> None:
        self._cwd = cwd
        self._graph = graph
        self._folders = folders
        self._in_place = in_place
        self._began = time.monotonic()

    def result(self, resolution: Resolution, skip_log: int = 0) -> TargetResult:
        target, tree, folders = resolution.target, resolution.tree, self._folders
        return TargetResult(
            target.name,
            resolution.status,
            target.file,
            target.line,
            tree,
            folders.path(tree) if tree and tree in folders.ready else None,
            max(resolution.started - self._began, 0.0),
            resolution.seconds,
            resolution.reasons,
            tuple(resolution.deps),
            target.group,
            bool(target.command or target.obstacle),
            logs.for_user(os.fsdecode(resolution.log[skip_log:]), self._graph, target, self._cwd),
            resolution.error,
            bool(resolution.trace_id) and resolution.trace_id in folders.store.record(target.name).verified,
            target.test,
            folders.path(resolution.left)
            if resolution.left and folders.store.tree(resolution.left)
            else None,
        )

    def _violations(self, resolution: Resolution) -> Iterator[Violation]:
        target = resolution.target
        for kind, path, process in self._in_place.violations(resolution.trace) if resolution.trace else ():
            maker = self._in_place.maker(path) if kind == MISSING_EDGE else None
            yield Violation(target.name, kind, path, process, self._graph.advice(target, kind, path, maker))

    def _findings(self, resolution: Resolution) -> Iterator[Violation]:
        target = resolution.target
        if resolution.trace and (attempt := resolution.trace.network_attempt):
            yield Violation(target.name, NETWORK_ATTEMPT, attempt, "", _network_advice(target))
        for path in resolution.trace.writes if resolution.trace else ():
            if fix := self._graph.advice(target, UNDECLARED_WRITE, path, None):
                yield Violation(target.name, UNDECLARED_WRITE, path, "", fix)

    def tally(self, resolutions: Iterable[Resolution]) -> None:
        """Counts the runs and the hits, for `stats`."""
        tally = self._folders.store.tally
        for each in (each for each in resolutions if each.target.command):
            if each.status.endswith("-hit"):
                tally.hit(each.target.name)
            elif each.status == "ran" or (each.status == "failed" and each.seconds):
                tally.ran(each.target.name, each.seconds, _why_uncached(each))

    def fill(self, report: Report, done: Mapping[str, Resolution]) -> None:
        """In the graph's order, so that the report does not depend on what finished first."""
        targets, requested = self._graph.targets, set(report.requested)
        resolutions = [
            done.get(name) or Resolution(targets[name], "skipped", error="the build did not get that far")
            for name in targets
            if name in done or name in requested
        ]
        report.seconds = time.monotonic() - self._began
        report.targets = [each.result or self.result(each) for each in resolutions]
        resolutions = [each for each in resolutions if not each.result]
        report.violations = [found for each in resolutions for found in self._violations(each)]
        report.findings = [found for each in resolutions for found in self._findings(each)]


def _why_uncached(run: Resolution) -> str:
    if run.status == "failed":
        return "it failed"
    if not run.target.cache:
        return "it has cache = false"
    if run.trust is Trust.UNSURE:
        return "it may rest on something that its trace lacks"
    if run.trust is Trust.UNOBSERVED:
        return "it ran on a farm, where nothing observes it"
    return "" if run.trace_id else "it failed verification"


def _network_advice(target: Target) -> str:
    if target.in_place:
        return "steps have no network; download what this one needs before the build"
    allow = f"add `network = true` to {target.group or target.name}, with `lock`, `sha256` or `cache = false`"
    return f"recipes have no network; download what this one needs beforehand, or {allow}"
