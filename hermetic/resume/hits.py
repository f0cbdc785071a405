"""Carries hits from one snapshot to the next, with the notes that they rest on."""

import marshal
import os
import stat
from typing import Any

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.hits import Hits, most_notes
from hermetic.graph import OUT_FOLDER, Blocked, Graph, Linked, Target
from hermetic.noop import notes, shelf, snapshot
from hermetic.noop.snapshot import Snapshot
from hermetic.noop.stamps import Brief, brief, mode_in
from hermetic.probe import Probe
from hermetic.report import Report
from paths import below


class Carried:
    """What one build takes over from the last, and leaves for the next."""

    def __init__(self, graph: Graph, saved_graph: bytes, probe: Probe) -> None:
        self._graph = graph
        self._saved_graph = saved_graph
        self._probe = probe
        self._hits = Hits()
        self.reusable = self._hits.reusable
        # What the earlier builds noted, and this one need not look at.
        self._notes: dict[str, Any] = {"environment": {}, "stamps": {}}
        self._listings: dict[str, dict[str, str]] = {}
        self._most_notes = 0

    def take_over(self, last: Snapshot, changed: list[str]) -> None:
        """Keep the hits that the `changed` paths do not bear on. Only an edit to a file leaves any."""
        saved, probe = last.saved, self._probe
        if not saved["hits"] or saved["graph"] is not self._saved_graph:
            return
        most, listings, known = marshal.loads(saved["hits"])
        stamps, edited = saved["notes"]["stamps"], set()
        for path in changed:
            if not (stamps[path] and below(path, self._graph.root) is not None):
                return
            # A save by renaming changes a folder's stamp, but not its listing.
            is_listed_alike = path in listings and probe.entries(path) == listings[path]
            if not (status := probe.lstat(path)):
                return
            if stat.S_ISREG(status.st_mode) and stat.S_ISREG(mode_in(stamps[path])):
                edited.add(path)
            elif not (is_listed_alike and status.st_mode == mode_in(stamps[path])):
                return
            stamps[path] = brief(status)
        hits = Hits.recall(known, self._graph, last.rows())
        if len(stamps) <= most and not any(map(self._is_tool, edited)) and hits.drop(edited):
            self._hits, self.reusable = hits, hits.reusable
            self._notes, self._listings, self._most_notes = saved["notes"], listings, most

    def _is_tool(self, path: str) -> bool:
        """Whether runs may see it as a file of the host too, where no index leads to them."""
        named = (*self._graph.host_paths, *self._graph.host_bin)
        return any(below(path, os.path.realpath(folder)) is not None for folder in named)

    def leave(self, coordinator: Coordinator, report: Report) -> None:
        """Save the snapshot of a build that is over."""
        store, probe, options = coordinator.folders.store, self._probe, coordinator.options
        repeats = all(each.deep_id or _is_skipped(each.target) for each in coordinator.done.values())
        keeps_hits = self._saved_graph and options.mode != "audit"  # an audit goes over every trace
        if keeps_hits:
            self._hits.learn(coordinator, report)
        noted = self._merged(notes.taken_by(probe), store.root)
        if not (noted and probe.steady and (repeats or self._saved_graph)):
            return
        known = b""
        if keeps_hits:
            listings = self._listings | {
                folder: listing
                for folder, listing in probe.listings.items()
                if below(folder, self._graph.root) is not None and below(folder, store.root) is None
            }
            most = self._most_notes or most_notes(len(noted["stamps"]))
            known = marshal.dumps((most, listings, self._hits.flatten()))
        store.flush()
        saved = snapshot.take(noted, report, repeats) | {"graph": self._saved_graph, "hits": known}
        shelf.put(store, snapshot.request_key(options), saved)

    def _merged(self, new: dict[str, Any], store: str) -> dict[str, Any] | None:
        """The earlier notes with the `new` ones. None if a source has changed between the two."""
        stamps: dict[str, Brief] = self._notes["stamps"]
        if not stamps:
            return new
        assert isinstance(self._graph.delivery, Linked)
        outputs = [store, f"{self._graph.root}/{OUT_FOLDER}", self._graph.delivery.output_dir]
        ours = tuple(f"{folder}/" for folder in outputs if folder)  # no run sees these
        for path in self._probe.forgotten:
            if f"{path}/".startswith(ours):
                stamps.pop(path, None)
        for path, now in new["stamps"].items():
            before = stamps.setdefault(path, now)
            if before == now or (now == notes.ANY_FOLDER and _is_listed(before)):
                continue
            if not (f"{path}/".startswith(ours) or (before == notes.ANY_FOLDER and _is_listed(now))):
                return None
            stamps[path] = now
        return new | {"environment": self._notes["environment"] | new["environment"], "stamps": stamps}


def _is_listed(stamp: Brief) -> bool:
    return stat.S_ISDIR(mode_in(stamp))


def _is_skipped(target: Target) -> bool:
    return target.obstacle is not None and target.obstacle.result is Blocked.SKIPPED
