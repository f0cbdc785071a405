"""Turns a run's raw observations into the rows of its trace."""

import os
import zlib
from collections.abc import Iterable
from functools import lru_cache, partial

from hermetic.engine.in_place import InPlaceOutputs
from hermetic.graph import Target
from hermetic.probe import FileChangedError, Probe, digest_of
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from hermetic.store.traces import Fact
from paths import Disk, Patterns, Stamp, below, stamp
from sandbox import Outcome
from sandbox.rules.layout import BULK_BYTES
from sandbox.rules.libraries import LOADER_CACHE, WHOLE
from sandbox.rules.observations import Observations
from sandbox.rules.shown import READ, STAT, Access
from sandbox.rules.view import ProjectView

_MOST_WRITES = 100
_compiled = lru_cache(maxsize=64)(Patterns)  # the runs of a `foreach` share their outputs
# A search for these may also start in /tmp or in a dependency, where we do not see it.
_SEARCHED_UPWARDS = ("package.json", "node_modules", ".cargo", "Cargo.toml", "go.mod", "pyproject.toml")


def facts(probe: Probe, seen: Observations) -> tuple[Fact, ...]:
    """Raises FileChangedError unless the bytes that were served are the bytes that are hashed here."""
    if seen.changed:
        raise FileChangedError(seen.changed[0])
    rows = [Fact(*key, value) for key, value in seen.facts.items()]
    for (epoch, path), (real, version, keyed) in seen.reads.items():
        if keyed:
            rows.append(Fact(epoch, READ, path, probe.digest(real, version)))
    return tuple(sorted(rows))


def run_facts(project: ProjectView, probe: Probe, target: Target, outcome: Outcome) -> tuple[Fact, ...]:
    """With those facts of the host that hold for this run alone, and not for all that share its view."""
    own = outcome.seen.ways_in | _host_of(outcome).ways_in
    if any(os.path.basename(LOADER_CACHE) in word for word in target.command):
        own.add(f"{LOADER_CACHE}/{WHOLE}")
    rows = (Fact(0, STAT, path, project.host.look(path).fact) for path in own)
    return tuple(sorted([*facts(probe, outcome.seen), *rows]))


def _host_of(outcome: Outcome) -> Observations:
    return outcome.host_history[outcome.host_runs - 1]


def require_unchanged(folders: Folders, outcome: Outcome, began_ns: int) -> None:
    """Raises FileChangedError if an input or a dependency's file changed while the run was using it."""
    seen, probe = outcome.seen, folders.store.probe
    for real in sorted(seen.in_dependencies):  # each must be as it was when its tree was checked
        checked, now = probe.lstat(real), Disk().lstat(real)
        if (checked and stamp(checked)) != (now and stamp(now)):
            raise FileChangedError(real)
    for (epoch, path), (real, version, _) in seen.reads.items():
        try:
            if stored := folders.locate(real):
                entry = (folders.store.tree(stored[0]) or {}).get(stored[1])
                intact = entry is not None and entry.blob == probe.digest(real, version)
            else:
                status = os.lstat(real)
                intact = stamp(status) == version and not began_ns < status.st_ctime_ns < outcome.ended_ns
                if (
                    not intact
                    and status.st_mtime_ns < began_ns
                    and (digest := _as_served(real, version, seen))
                ):
                    seen.facts[epoch, READ, path], intact = digest, True
                    seen.reads[epoch, path] = (real, version, False)  # it is keyed already
        except FileNotFoundError:
            intact = False
        if not intact:
            raise FileChangedError(real)


def _as_served(real: str, version: Stamp, seen: Observations) -> str | None:
    """The file's hash, if it has only a new ctime, as after `ln`, and still holds all that was served."""
    if real not in seen.chunks or stamp(os.lstat(real))[1:] != version[1:]:
        return None
    with open(real, "rb") as file:
        data = file.read()
    same = all(zlib.crc32(data[at : at + size]) == checksum for at, size, checksum in seen.chunks[real])
    return digest_of(data) if same else None


def may_have_been_swapped(root: str, store: Store, outcome: Outcome, began_ns: int) -> bool:
    """The kernel opens a large input unseen, by a path whose folders could be moved and put back."""
    for real, _, _ in outcome.seen.reads.values():
        status = store.probe.lstat(real)
        while status and status.st_size >= BULK_BYTES and below(real := os.path.dirname(real), root):
            if below(real, store.root) is None and os.lstat(real).st_ctime_ns > began_ns:
                return True
    return False


def violations(project: ProjectView, outcome: Outcome) -> tuple[Access, ...]:
    """The run's violations, less the routine searches of its tools."""
    from_root = _host_of(outcome).from_root
    found = (
        each
        for each in outcome.violations
        if each.path not in from_root or not _is_search(project, outcome, from_root[each.path])
    )
    return tuple(sorted({each._replace(path=project.relative(each.path) or each.path) for each in found}))


def _is_search(project: ProjectView, outcome: Outcome, path: str) -> bool:
    """Whether a tool asked for `path` in a routine search, and did not mean a file beside the project.

    It searches the system's folders, or each folder upwards from the project, for its settings.
    """
    top = path.split("/")[1]
    if os.path.lexists(f"/{top}"):
        return True
    started_inside = top in _SEARCHED_UPWARDS or any(
        key[2] == f"{project.layout.mount}/{top}" for key in outcome.seen.facts
    )
    return started_inside and (outcome.status == 0 or top.startswith("."))


def undeclared_writes(in_place: InPlaceOutputs, target: Target, outcome: Outcome) -> tuple[str, ...]:
    """The first few paths that the run wrote and its target does not declare.

    For a run in place, also all that it removed: its tree cannot say that.
    """
    project = in_place.project
    is_output = partial(in_place.is_output, target) if target.in_place else _compiled(target.outputs).matches

    def undeclared(paths: Iterable[str]) -> list[str]:
        in_project = filter(None, map(project.relative, paths))
        return sorted(each for each in in_project if not (is_output(each) or project.ignored.matches(each)))

    written = undeclared(set(outcome.writes) - outcome.removed)[:_MOST_WRITES]
    return tuple(sorted([*written, *undeclared(outcome.removed if target.in_place else ())]))
