"""What a rule's lines write, which is held back until the rule ends, and what they see of it meanwhile."""

import os
import time
from collections.abc import Callable
from fnmatch import fnmatchcase
from functools import cache

from hermetic.checkout.files import Output
from hermetic.engine.policies.make import real_name
from hermetic.engine.resolution import Resolution
from hermetic.frontends.make.conventions import is_generators, programs
from hermetic.make.placing import Placer, is_rebuildable
from hermetic.make.rules import Line, Rule
from hermetic.store.folders import Folders
from hermetic.store.traces import COMPARED
from sandbox import (
    ABSENT,
    FOLDER,
    LIST,
    READ,
    UNDECLARED,
    Disk,
    Project,
    Shown,
    below,
    join,
    kind_of,
    scratch,
)


def matches_wildcard(line: str, path: str) -> bool:
    words = (os.path.basename(word.strip("'\";()")) for word in line.split() if "*" in word)
    return any(fnmatchcase(os.path.basename(path), word) for word in words)


class Outputs:
    def __init__(self, folders: Folders, project: Project, placer: Placer) -> None:
        self._root = project.layout.root
        self._folders = folders
        self._project = project
        self.placer = placer
        self._versions: dict[tuple[str, str], Output] = {}  # every file that a line wrote, by path and blob

    def earlier_outputs(self, rule: Rule) -> set[str]:
        """What the rule must not see, if it is to give what it gives in a clean checkout."""
        own = {join(self._root, path) for path in self.placer.files.files_of(rule.name)}
        # Only the first member starts the archive anew.
        shared = rule.is_member and self.placer.is_ours(rule.path)
        own |= {path for path in rule.targets if not shared and is_rebuildable(path)}
        if any("ln" in programs(line) for line in rule.entry.commands):  # any other recipe writes through it
            own |= set(filter(os.path.islink, rule.targets))
        own -= {*map(rule.make.path, rule.entry.prerequisites)} - rule.targets
        own = {path for path in own if path not in self.placer.writers and self._project.relative(path)}
        if (
            os.path.isdir(rule.path)
            and self.placer.is_ours(rule.path)
            and rule.path not in self.placer.writers
        ):
            inside = {f"{rule.path}/{name}": kind_of(status) for name, status in scratch.walk(rule.path)}
            if all(kind == FOLDER or path in own for path, kind in inside.items()):
                own |= {rule.path, *inside}
        return own

    def unexplained_reads(self, rule: Rule, result: Resolution) -> dict[str, str]:
        """The blobs of the undeclared files that a line read, if plain make has run its rule before."""
        if rule.always or not (result.trace and os.path.exists(rule.path)) or self.placer.is_ours(rule.path):
            return {}
        make, written = rule.make, {join(self._root, path) for path in result.written}
        known = {*map(make.path, make.closure([rule.target])), *written, *rule.unplaced}
        return {
            path: blob
            for _, aspect, path, blob in result.trace.facts
            if aspect == READ and self._project.relative(path) and path not in known
            if not (path in self.placer.writers or "/.git/" in path or is_generators(make.database, path))
        }

    def remade(self, result: Resolution, files: dict[str, str]) -> dict[str, str]:
        """Those of the files that the line wrote, with the same blob."""
        entries = (self._folders.store.tree(result.tree) if result.tree else None) or {}
        wrote = {join(self._root, real_name(path)): entry.blob for path, entry in entries.items()}
        return dict(files.items() & wrote.items())

    def reveal_missed(self, rule: Rule, failed: Resolution) -> bool:
        """Whether a line failed for want of a file that its rule used to write. That is a source now."""
        facts = failed.trace.facts if failed.trace else ()
        missed = (rule.hidden - rule.targets).intersection(fact.path for fact in facts)
        blamed = {path for path in missed if os.fsencode(os.path.basename(path)) in failed.log}
        for path in blamed:
            self.placer.files.disown(self.placer.relative(path))
        rule.hidden -= blamed
        return bool(blamed)

    def overlay(self, rule: Rule) -> dict[str, Shown]:
        files = dict.fromkeys(rule.hidden) | rule.unplaced
        now = time.time_ns() if rule.always else ABSENT.mtime_ns  # such a rule sees real times
        return {
            self.placer.relative(path): _shown(output)._replace(mtime_ns=now)
            for path, output in files.items()
        }

    def as_seen(self, rule: Rule, line: Line) -> dict[str, Shown]:
        """Undoes what the build has done to the files that a line used, its rule's own outputs included."""
        assert line.result.trace
        facts, disk = line.result.trace.facts, self._project.disk
        looked_at, is_incidental = {fact.path for fact in facts}, self.incidentals(rule, line.text)
        files = dict.fromkeys(rule.wrote - rule.read, ABSENT)
        for _, aspect, path, value in (
            fact for fact in facts if self._project.relative(fact.path) is not None
        ):
            if aspect == LIST:
                inside = (join(path, name) for name in Disk().entries(path))
                files |= {each: ABSENT for each in inside if each not in looked_at and is_incidental(each)}
            elif value == ABSENT.fact:
                files[path] = ABSENT
            elif (earlier := self._versions.get((path, value))) and aspect in (READ, COMPARED):
                is_intact = disk.lstat(path) and self._folders.has_digest(path, value)
                files |= {} if is_intact else {path: _shown(earlier)._replace(verdict=UNDECLARED)}
        return {self.placer.relative(path): shown for path, shown in files.items()}

    def incidentals(self, rule: Rule, line: str) -> Callable[[str], bool]:
        upstream = cache(rule.upstream)

        def is_incidental(path: str) -> bool:
            if path in self.placer.writers:
                unrelated = rule not in self.placer.writers[path] and upstream().isdisjoint(
                    self.placer.writers[path]
                )
            else:
                unrelated = self.placer.was_placed(path) and self.placer.is_ours(path)
            return unrelated and not matches_wildcard(line, path)

        return is_incidental

    def absorb(self, rule: Rule, result: Resolution, tree: str) -> None:
        """Add a line's writes to those of its rule."""
        assert result.trace
        entries = self._folders.store.tree(tree) or {}
        rule.read |= {fact.path for fact in result.trace.facts if fact.aspect == READ} - rule.wrote
        for path in set(result.written or result.trace.writes) - set(map(real_name, entries)):
            real = join(self._root, path)
            inside = [each for each in rule.unplaced if below(each, real)]
            if os.path.isdir(real) and not os.path.islink(real):
                inside += [f"{real}/{inner}" for inner, _ in scratch.walk(real)]
            rule.unplaced |= dict.fromkeys([real, *inside])
        for stored, entry in entries.items():
            path = stored if entry.kind == FOLDER else real_name(stored)
            real = join(self._root, path)
            if self._project.ignored.matches(path) and not any(
                below(each, real) is not None for each in rule.targets
            ):
                continue
            rule.unplaced[real] = output = Output(rule.name, entry, f"{self._folders.path(tree)}/{stored}")
            self._versions[real, entry.blob] = output
            if entry.kind != FOLDER or real in rule.targets or not os.path.isdir(real):
                rule.wrote.add(real)


def _shown(output: Output | None) -> Shown:
    return output.entry.shown(str(output.content)) if output else ABSENT
