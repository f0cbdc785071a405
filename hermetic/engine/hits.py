"""The results of earlier builds that still hold, and which of them each file bears on."""

import os
from collections import defaultdict
from contextlib import suppress
from dataclasses import replace
from typing import Any

from hermetic.engine.caching.check import Checker
from hermetic.engine.coordinator import Coordinator, Reusable
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, reachable
from hermetic.noop.snapshot import as_hit
from hermetic.report import Report, TargetResult
from hermetic.store.traces import GLOB, SOURCE
from paths import FOLDER, join
from sandbox.rules.shown import LIST

_RULE_FILES = ("/.gitignore", "/CACHEDIR.TAG")  # they bear on how other files are shown
_SPARE_NOTES = 1000


def most_notes(at_first: int) -> int:
    """Each build leaves notes of objects that are no longer in use. Past this many, start afresh."""
    return at_first * 21 // 20 + _SPARE_NOTES


class Hits:
    """It holds only for one graph and one request, and while files change in nothing but their content."""

    def __init__(self) -> None:
        self.reusable = Reusable()
        self.overtaken = False  # an input of a failed or uncached run changed before the last build ended
        # From a file, a listing (a folder's path and "/"), a request or a target, to what rests on it.
        self._affects: dict[str, set[str]] = defaultdict(set)
        self._declared: set[str] = set()
        self._placed: set[str] = set()  # the outputs that were written in place

    def learn(self, coordinator: Coordinator, report: Report) -> None:
        """Take in what a build has decided."""
        graph, checker, kept = coordinator.graph, coordinator.checker, self.reusable
        self.overtaken = False
        self._declared = self._declared or set(graph.closure(report.requested))
        kept.planned, kept.ready = len(self._declared), coordinator.folders.ready
        eventful = {entry.target for entry in report.violations + report.findings}
        warned = len(report.warnings) > len(graph.warnings)
        for name, found in coordinator.done.items():
            if kept.hits.get(name) is found:
                continue
            kept.hits.pop(name, None)
            self._link(checker, found)
            if not (
                found.deep_id and found.tree in kept.ready and all(dep in kept.hits for dep in found.deps)
            ):
                continue
            hit = Resolution(
                found.target, "deep-hit", found.trace, found.trace_id, found.deep_id, log=found.log
            )
            if not (hit.log or warned or name in eventful or hit.target.in_place):
                hit.result = coordinator.account.result(hit)
            kept.hits[name] = hit
        kept.host_sets = checker.host_sets

    def _link(self, checker: Checker, found: Resolution) -> None:
        name, trace, project = found.target.name, found.trace, checker.project
        for dep in found.deps:
            self._affects[dep].add(name)
            if dep not in self._declared:  # it is part of the build only while a recipe asks for it
                self._affects[name].add(dep)
        if trace is None:
            return
        # If it failed or is uncached, the probe has yet to see what it saw.
        if not found.deep_id and list(checker.observed_changes(found.target, trace)):
            self.overtaken = True
        root = project.layout.root
        if found.target.in_place and found.tree:
            self._placed.update(join(root, path) for path in checker.store.tree(found.tree) or ())
        for fact in trace.facts:
            if fact.value != FOLDER and (relative := project.relative(fact.path)) is not None:
                self._affects[join(root, relative) + ("/" if fact.aspect == LIST else "")].add(name)
        for kind, key, _, _ in trace.requests:
            if kind in (SOURCE, GLOB):
                request = f"\0{kind} {key}"
                if request not in self._affects:
                    with suppress(OSError):
                        answer = checker.sources.source(key) if kind == SOURCE else checker.sources.glob(key)
                        for path in answer.matches:
                            self._affects[join(root, path)].add(request)
                self._affects[request].add(name)

    def drop(self, edited: set[str]) -> bool:
        """Forget the hits that edits to these files may undo. False if the traces cannot tell which."""
        if any(
            path not in self._affects or path in self._placed or path.endswith(_RULE_FILES) for path in edited
        ):
            return False
        # An edit can also decide whether a file counts as a leftover, and so whether it is listed.
        listings = {f"{os.path.dirname(path)}/" for path in edited}
        for name in reachable(edited | listings, self._affects):
            self.reusable.hits.pop(name, None)
        return True

    def flatten(self) -> tuple[Any, ...]:
        """For `recall`. It leaves out the hits that have something to say, and all that rests on them."""
        hits = self.reusable.hits
        loud = reachable([name for name, hit in hits.items() if not hit.result], self._affects)
        ids = [(name, hit.trace_id, hit.deep_id) for name, hit in hits.items() if name not in loud]
        true_hosts = [name for name, changes in self.reusable.host_sets.items() if not changes]
        return ids, dict(self._affects), self._declared, true_hosts

    @classmethod
    def recall(cls, flat: Any, graph: Graph, rows: list[TargetResult]) -> "Hits":
        """Those of another process, with the rows of its report. No trace is read."""
        hits, by_name = cls(), {row.name: row for row in rows}
        ids, affects, hits._declared, true_hosts = flat
        hits.reusable.host_sets = dict.fromkeys(true_hosts, ())
        hits._affects.update(affects)
        hits.reusable.planned = len(hits._declared)
        hits.reusable.hits = {
            name: Resolution(graph.targets[name], "deep-hit", None, trace_id, deep_id, result=by_name[name])
            for name, trace_id, deep_id in ids
        }
        return hits

    def repeat(self, report: Report) -> Report | None:
        """What the same build would report now, if it would run nothing and nothing has changed."""
        hits, rows = self.reusable.hits, []
        for row in report.targets:
            if hit := hits.get(row.name):
                rows.append(hit.result or as_hit(row))
            else:
                return None
        return replace(report, targets=rows, seconds=0.0)
