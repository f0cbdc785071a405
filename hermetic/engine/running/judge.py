"""Turns a run's raw observations into the rows of its trace."""

import os

from hermetic.engine.policies import Policy
from hermetic.graph import Target
from hermetic.probe import FileChangedError, Probe
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from hermetic.store.traces import Fact
from sandbox import (
    BULK_BYTES,
    READ,
    Access,
    Disk,
    Observations,
    Outcome,
    below,
    stamp,
)

_MOST_WRITES = 100


def facts(probe: Probe, seen: Observations) -> tuple[Fact, ...]:
    """Raises FileChangedError unless the bytes that were served are the bytes that are hashed here."""
    if seen.changed:
        raise FileChangedError(seen.changed[0])
    rows = [Fact(*key, value) for key, value in seen.facts.items()]
    for (epoch, path), (real, version, keyed) in seen.reads.items():
        if keyed:
            rows.append(Fact(epoch, READ, path, probe.digest(real, version)))
    return tuple(sorted(rows))


def require_unchanged(folders: Folders, outcome: Outcome, began_ns: int) -> None:
    """Raises FileChangedError if an input or a dependency's file changed while the run was using it."""
    seen, probe = outcome.seen, folders.store.probe
    for real in sorted(seen.in_dependencies):  # each must be as it was when its tree was checked
        checked, now = probe.lstat(real), Disk().lstat(real)
        if (checked and stamp(checked)) != (now and stamp(now)):
            raise FileChangedError(real)
    for real, version, _ in seen.reads.values():
        try:
            if stored := folders.locate(real):
                entry = (folders.store.tree(stored[0]) or {}).get(stored[1])
                intact = entry is not None and entry.blob == probe.digest(real, version)
            else:
                status = os.lstat(real)
                intact = stamp(status) == version and not began_ns < status.st_ctime_ns < outcome.ended_ns
        except FileNotFoundError:
            intact = False
        if not intact:
            raise FileChangedError(real)


def may_have_been_swapped(root: str, store: Store, outcome: Outcome, began_ns: int) -> bool:
    """The kernel opens a large input unseen, by a path whose folders could be moved and put back."""
    for real, _, _ in outcome.seen.reads.values():
        status = store.probe.lstat(real)
        while status and status.st_size >= BULK_BYTES and below(real := os.path.dirname(real), root):
            if below(real, store.root) is None and os.lstat(real).st_ctime_ns > began_ns:
                return True
    return False


def violations(policy: Policy, target: Target, outcome: Outcome, out: str) -> tuple[Access, ...]:
    found = policy.violations(target, outcome, out)
    return tuple(
        sorted({each._replace(path=policy.project.relative(each.path) or each.path) for each in found})
    )


def undeclared_writes(policy: Policy, target: Target, outcome: Outcome) -> tuple[str, ...]:
    in_project = filter(None, map(policy.project.relative, outcome.writes))
    written = (path for path in in_project if not policy.is_output(target, path))
    return tuple(sorted(path for path in written if not policy.project.ignored.matches(path))[:_MOST_WRITES])
