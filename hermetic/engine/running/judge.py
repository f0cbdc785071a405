"""Turns a run's raw observations into the rows of its trace."""

import os
from collections.abc import Iterator

from hermetic.engine.session import Session
from hermetic.graph import Target
from hermetic.probe import FileChangedError
from hermetic.store.traces import Breach, Fact
from sandbox.disk import LINK, Disk, below, stamp
from sandbox.job import Outcome
from sandbox.overlay import BULK_BYTES
from sandbox.shown import READ, STAT, UNDECLARED

_MOST_WRITES = 100


def facts(session: Session, outcome: Outcome, began_ns: int) -> tuple[Fact, ...]:
    """Raises FileChangedError unless the bytes that were served are the bytes that are hashed here."""
    seen = outcome.seen
    if seen.changed:
        raise FileChangedError(seen.changed[0])
    for real in sorted(seen.in_dependencies):  # each must be as it was when its tree was checked
        checked, now = session.probe.lstat(real), Disk().lstat(real)
        if (checked and stamp(checked)) != (now and stamp(now)):
            raise FileChangedError(real)
    rows = [Fact(*key, value) for key, value in seen.facts.items()]
    for (epoch, path), (real, version, keyed) in seen.reads.items():
        try:
            digest = session.probe.digest(real, version)
            if stored := session.folders.locate(real):
                entry = (session.store.tree(stored[0]) or {}).get(stored[1])
                intact = entry is not None and entry.blob == digest
            else:
                status = os.lstat(real)
                intact = stamp(status) == version and not began_ns < status.st_ctime_ns < outcome.ended_ns
        except FileNotFoundError:
            intact = False
        if not intact:
            raise FileChangedError(real)
        if keyed:
            rows.append(Fact(epoch, READ, path, digest))
    return tuple(sorted(rows))


def may_have_been_swapped(session: Session, outcome: Outcome, began_ns: int) -> bool:
    """The kernel opens a large input unseen, by a path whose folders could be moved and put back."""
    root = session.graph.root
    for real, _, _ in outcome.seen.reads.values():
        status = session.probe.lstat(real)
        while status and status.st_size >= BULK_BYTES and below(real := os.path.dirname(real), root):
            if below(real, session.store.root) is None and os.lstat(real).st_ctime_ns > began_ns:
                return True
    return False


def breaches(session: Session, target: Target, outcome: Outcome, out: str) -> tuple[Breach, ...]:
    def judged() -> Iterator[Breach]:
        declared = None
        for path, verdict, process, _ in outcome.reaches:
            relative = session.project.relative(path)
            if session.steps and relative is not None and verdict == UNDECLARED:
                # A step that failed may not have written its depfile. A link is judged by where it leads.
                if outcome.status or f":{LINK}:" in outcome.seen.facts.get((0, STAT, path), ""):
                    continue
                declared = declared or session.steps.declared(target, out)
                if declared.matches(relative):
                    continue
            yield Breach(verdict, path if relative is None else relative, process)

    return tuple(sorted(set(judged())))


def undeclared_writes(session: Session, target: Target, outcome: Outcome) -> tuple[str, ...]:
    written = filter(None, map(session.project.relative, outcome.writes))
    if steps := session.steps:
        written = filter(lambda path: not steps.is_own(target, path), written)
    return tuple(sorted(path for path in written if not session.project.ignored.matches(path))[:_MOST_WRITES])
