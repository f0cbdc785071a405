"""Turns the journal of one command into its facts, its outputs and its effects."""

import os
import stat
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from hermetic.boundary.project import Project
from hermetic.steps import facts, names, times
from hermetic.steps.effects import Effect
from hermetic.steps.facts import ABSENT, EXISTS, READ, SEEN, SIZED, UNKNOWN, Facts
from hermetic.store import step_traces
from hermetic.store.step_traces import Output
from paths import below, stamp
from sandbox.observed import journal as journals
from sandbox.observed.journal import Journal, State

SPECIAL_OUTPUT = "special"  # a FIFO, socket or device, which no trace holds

_TROUBLES = {
    journals.SPECIAL_FILE: Effect.SPECIAL_FILE,
    journals.MOVED_FOLDER: Effect.MOVED_FOLDER,
    journals.CHANGED_MEANWHILE: Effect.RACE,
    journals.CHANGED_OUTSIDE: Effect.OUTSIDE,
    journals.FAULT: Effect.UNWATCHED,
}
_REMARKS = {  # of the shim
    "network": Effect.NETWORK,
    "survivors": Effect.SURVIVOR,
    "unwatched": Effect.UNWATCHED,
    "verbose": Effect.UNSTORABLE,
}


@dataclass
class Observation:
    """What one command did, whether it ran or was replayed."""

    facts: dict[str, str] = field(default_factory=dict)  # about the project
    host: dict[str, str] = field(default_factory=dict)
    readers: dict[str, str] = field(default_factory=dict)
    programs: list[str] = field(default_factory=list)
    outputs: list[Output] = field(default_factory=list)
    updated: set[str] = field(default_factory=set)  # outputs that it read, or wrote into, as it found them
    appended: set[str] = field(default_factory=set)
    effects: set[Effect] = field(default_factory=set)


class Harvester:
    def __init__(self, project: Project, store: str, disk: Facts) -> None:
        self._tops = tuple(f"{top}/" for top in project.tops)
        self._store = f"{store}/"
        self._disk = disk
        self._common: dict[str, tuple[Journal, dict[str, str]]] = {}
        self._libraries: dict[object, dict[str, str]] = {}
        self._ids = os.geteuid(), os.getegid()

    def is_inside(self, path: str) -> bool:
        return f"{path}/".startswith(self._tops)

    def observe(
        self,
        journal: Journal,
        remark: str,
        environment: Mapping[str, str],
        umask: int,
        upper: str = "",
        logs: Sequence[bytes] = (),
    ) -> Observation:
        """`upper` is the folder that took the writes of a run on the side."""
        seen = Observation(programs=sorted(journal.programs))
        seen.effects = {_TROUBLES[trouble] for trouble in journal.troubles}
        seen.effects.update([_REMARKS[remark]] if remark else [])
        ignored = (self._store, *self._note_outputs(seen, journal, environment, umask, upper))
        if not all(path.startswith(ignored) for path in journal.shared_writes):
            seen.effects.add(Effect.RACE)
        if any(names.BYTECODE_COMPILER in path for path in journal.read):
            seen.effects.add(Effect.BOOKKEEPING)
        for path, before in journal.found.items():
            if path.startswith(ignored):
                continue
            if not f"{path}/".startswith(self._tops):
                if path not in journal.changed and path != facts.LOADER_CACHE:
                    seen.host[path] = self._fact(journal, path, before, SIZED)
            elif bytecode := names.BYTECODE.search(path):
                if bytecode[1] and path in journal.read:  # in place of its source
                    source = f"{path[: bytecode.start()]}/{bytecode[1]}.py"
                    seen.facts[source], seen.readers[source] = (
                        self._disk.now(source, READ),
                        journal.read[path],
                    )
            elif path not in journal.changed:
                if path not in seen.readers:
                    seen.facts[path] = self._fact(journal, path, before, SEEN)
            elif not (before or os.path.lexists(upper + path)):
                seen.facts[facts.SCRATCH + path] = ABSENT
            elif (value := self._prior(journal, path, before, umask, upper)) is not None:
                seen.facts[path] = value
        for folder, listed in journal.listed.items():
            if not f"{folder}/".startswith(ignored) and not names.BYTECODE.search(folder):
                (seen.facts if self.is_inside(folder) else seen.host)[facts.LISTING + folder] = facts.listing(
                    listed
                )
        seen.readers |= {
            path: process
            for path, process in journal.read.items()
            if path in seen.facts or (path in seen.host and not path.startswith(names.SYSTEM_FOLDERS))
        }
        self._note_libraries(seen, journal)
        self._note_times(seen, journal, upper, logs)
        for folder, part in journal.common.items():
            seen.host |= self._common_facts(folder, part or Journal())
        if journal.compiles_for_native or journal.may_know_processor:
            seen.host[facts.PROCESSOR] = self._disk.now(facts.PROCESSOR)
        if UNKNOWN in seen.facts.values() or UNKNOWN in seen.host.values():
            seen.effects.add(Effect.RACE)
            self._forgive_new_ctimes(seen, journal)
        return seen

    def _common_facts(self, folder: str, part: Journal) -> dict[str, str]:
        """They are the same for one step after another, once the build has met most of its headers."""
        known = self._common.get(folder)
        if not (known and known[0] is part):
            found = {path: self._fact(part, path, before, SIZED) for path, before in part.found.items()}
            listed = {facts.LISTING + path: facts.listing(names) for path, names in part.listed.items()}
            known = self._common[folder] = part, found | listed
        return known[1]

    def _fact(self, journal: Journal, path: str, before: State | None, unread: str) -> str:
        if before is None:
            return ABSENT
        if path in journal.digests:  # the run has given it another name, and so another ctime
            value = f"{READ}{stat.S_IMODE(before.mode):o}:{journal.digests[path]}"
            return value if self._disk.now(path, READ) == value else UNKNOWN
        return self._disk.of(
            path, before.mode, before.stamp, before.link, READ if path in journal.read else unread
        )

    def _prior(self, journal: Journal, path: str, before: State | None, umask: int, upper: str) -> str | None:
        """What must hold of a path before the command changes it. None if it replaces whatever is there."""
        remains = os.path.lexists(upper + path)
        if before and (digest := journal.digests.get(path)):
            return f"{READ}{stat.S_IMODE(before.mode):o}:{digest}"
        if before and path in journal.read:
            return self._fact(journal, path, before, READ) if upper else UNKNOWN
        # Compilers and linkers open their old output in all sorts of ways, but never keep any of it.
        start = facts.start_of(upper + path, 8)
        if start.startswith(names.COMPILED) and not start.startswith(b"!<"):
            return None
        if before and path in journal.replaced and remains and not start.startswith(b"!<"):
            return f"{facts.REPLACED}{stat.S_IMODE(before.mode):o}:{journal.replaced[path]}"
        if start.startswith(b"!<") or path in journal.updated or path in journal.probed or not remains:
            return self._disk.of(path, before.mode, before.stamp, before.link, EXISTS) if before else ABSENT
        if before and stat.S_ISREG(before.mode) and before.mode & 0o666 != 0o666 & ~umask:
            return f"{SIZED}{stat.S_IMODE(before.mode):o}:{before.stamp[2]}"  # it may have kept that mode
        return None

    def _note_outputs(
        self, seen: Observation, journal: Journal, environment: Mapping[str, str], umask: int, upper: str
    ) -> set[str]:
        """Returns the tools' caches that it wrote in. What it found there is no fact."""
        caches, inodes, outside = set[str](), {}, []
        for path in journal.digests.keys() - journal.changed.keys():  # the files that it linked to
            if linked := journal.found[path]:
                inodes[linked.stamp[3]] = path
        for path in journal.changed:
            try:
                status = os.lstat(upper + path)
            except OSError:
                status = None
            before = journal.found.get(path)
            if not self.is_inside(path):
                if cache := _cache_of(path, environment):
                    caches.add(cache)
                elif status or before:
                    outside.append(f"{path}/")
            elif names.BYTECODE.search(path) or not (status or before):
                continue
            elif names.GIT_INDEX.search(path) or path.startswith(self._store):
                seen.effects.add(Effect.BOOKKEEPING)
            else:
                if (
                    before
                    and (path in journal.read or path in journal.updated)
                    and not stat.S_ISDIR(before.mode)
                ):
                    seen.updated.add(path)
                if status and path in journal.appended and (before or path not in journal.probed):
                    seen.appended.add(path)
                if status is None or (upper and stat.S_ISCHR(status.st_mode)):
                    seen.outputs.append(Output(path, step_traces.REMOVED))
                else:
                    # A file whose mode alone was changed has kept its time.
                    is_input = path in journal.digests and status.st_nlink == 1
                    is_kept = is_input and before and before.stamp[1] == status.st_mtime_ns
                    time = status.st_mtime_ns if is_kept or path in journal.dated else None
                    self._note_output(seen, Output(path, "", time=time), status, inodes, umask, upper)
        if not all(
            any(cache.startswith(path) for cache in caches) for path in outside
        ):  # or a cache's own folder
            seen.effects.add(Effect.OUTSIDE)
        return caches

    def _note_output(
        self,
        seen: Observation,
        output: Output,
        status: os.stat_result,
        inodes: dict[int, str],
        umask: int,
        upper: str,
    ) -> None:
        path, mode = output.path, stat.S_IMODE(status.st_mode)
        if stat.S_ISLNK(status.st_mode):
            kind, content = step_traces.LINK, os.readlink(upper + path)
        elif stat.S_ISDIR(status.st_mode):
            kind, content = step_traces.FOLDER, ""
        elif not stat.S_ISREG(status.st_mode):
            kind, content = SPECIAL_OUTPUT, ""
            seen.effects.add(Effect.UNSTORABLE)
        elif status.st_nlink > 1 and inodes.setdefault(status.st_ino, path) != path:
            kind, content = step_traces.HARD_LINK, inodes[status.st_ino]
        else:
            kind, content = step_traces.FILE, self._disk.digest(upper + path, stamp(status))
            if status.st_size and not mode & 0o044 and umask & 0o044 != 0o044:
                seen.effects.add(Effect.PRIVATE)
            if content == UNKNOWN:
                seen.effects.add(Effect.RACE)
        group = (
            os.lstat(os.path.dirname(upper + path)).st_gid if status.st_gid != self._ids[1] else status.st_gid
        )
        is_ours = (status.st_uid, status.st_gid) == (self._ids[0], group)
        if not upper and kind != step_traces.HARD_LINK and (not is_ours or _has_attributes(path)):
            seen.effects.add(Effect.UNSTORABLE)
        seen.outputs.append(output._replace(kind=kind, mode=mode, content=content))

    def _note_libraries(self, seen: Observation, journal: Journal) -> None:
        """Notes the entries that it used in the loader's cache, which any new library changes."""
        if facts.LOADER_CACHE in journal.read:
            paths = tuple(path for path in seen.host if ".so" in path or "ldconfig" in path)
            if (question := (paths, journal.found[facts.LOADER_CACHE])) not in self._libraries:
                from sandbox.rules import libraries

                keys = (facts.LIBRARY + entry for entry in filter(None, map(libraries.entry_for, paths)))
                self._libraries[question] = {key: self._disk.now(key) for key in keys}
            seen.host |= self._libraries[question]

    def _note_times(self, seen: Observation, journal: Journal, upper: str, logs: Sequence[bytes]) -> None:
        inputs = [path for path, value in seen.facts.items() if value[:1] in (READ, SEEN)]
        files = (upper + each.path for each in seen.outputs if each.kind == step_traces.FILE)
        folders = [
            path for path, value in seen.facts.items() if value == facts.FOLDER and path in journal.listed
        ]
        seen.facts |= times.counted(
            journal, inputs, folders, files, logs, {output.time for output in seen.outputs}
        )

    def _forgive_new_ctimes(self, seen: Observation, journal: Journal) -> None:
        """A file that was only linked or chmodded meanwhile spoils the result, but adds no run."""
        for known in (seen.facts, seen.host):
            for path in [path for path, value in known.items() if value == UNKNOWN]:
                before = journal.found.get(path)
                now = os.lstat(path) if before and os.path.lexists(path) else None
                is_same = before and now and stamp(now)[1:] == before.stamp[1:]
                if before and now and is_same and (now.st_nlink > 1 or now.st_mode != before.mode):
                    known[path] = self._disk.now(path, READ if path in journal.read else SEEN)


def _has_attributes(path: str) -> bool:
    try:
        return bool({*os.listxattr(path, follow_symlinks=False)} - {"security.selinux"})
    except OSError:
        return False


def _cache_of(path: str, environment: Mapping[str, str]) -> str | None:
    """The tool's cache that a path outside the project lies in."""
    if found := names.TOOL_CACHE.search(path) or names.BYTECODE.search(path):
        return path[: found.end()]
    home = f"{environment.get('HOME', '')}/.cache"
    for name in ("", *names.CACHE_VARIABLES):
        folder = environment.get(name, "") if name else home
        if folder.startswith("/") and (inner := below(path, folder := os.path.realpath(folder))) is not None:
            is_shared = name in ("", "XDG_CACHE_HOME")
            return f"{folder}/{inner.partition('/')[0]}" if is_shared and inner else folder
    folder = path
    while (folder := os.path.dirname(folder)) != "/":
        if os.path.exists(f"{folder}/CACHEDIR.TAG"):
            return f"{folder}/"
    return None
