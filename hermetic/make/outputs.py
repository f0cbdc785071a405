"""What a rule's lines write: held back until the rule ends, and then placed as plain make would place it."""

import os
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import cache

from hermetic.checkout.files import Conflict, Output, output_of
from hermetic.checkout.recipes import RulePlacement
from hermetic.engine.policies.make import MakePolicy, real_name
from hermetic.engine.recipe import PARTS
from hermetic.engine.resolution import Resolution
from hermetic.frontends.make.conventions import is_generators, programs
from hermetic.graph import Graph
from hermetic.make.rules import Line, Rule
from hermetic.store.folders import Folders
from sandbox import (
    ABSENT,
    FOLDER,
    LIST,
    READ,
    UNDECLARED,
    Disk,
    Shown,
    below,
    is_compiled,
    join,
    kind_of,
    scratch,
)

_ONCE = "(once)"  # owns the stamp of a rule that changed the user's files, as by applying a patch
_RECIPE_CHANGES = [f"{PARTS[part]} changed" for part in ("command", "env")]


def newest(paths: Iterable[str]) -> int:
    """The latest modification time, or -1 if none of them exists."""
    times = [-1]
    for path in paths:
        try:
            times.append(os.stat(path).st_mtime_ns)
        except OSError:
            continue
    return max(times)


def is_rebuildable(path: str) -> bool:
    """Whether it can hold nothing that a person wrote."""
    return os.path.isfile(path) and not os.path.islink(path) and is_compiled(path, executable=True)


def matches_wildcard(line: str, path: str) -> bool:
    words = (os.path.basename(word.strip("'\";()")) for word in line.split() if "*" in word)
    return any(fnmatchcase(os.path.basename(path), word) for word in words)


class Outputs:
    def __init__(
        self, graph: Graph, folders: Folders, policy: MakePolicy, changes: list[str], warnings: list[str]
    ) -> None:
        self._root = graph.root
        self._folders = folders
        self._project = policy.project
        self._warnings = warnings
        self.changes = changes
        self.placement = RulePlacement(graph, folders.store, policy.project.disk, changes, warnings)
        self.writers = defaultdict[str, list[Rule]](list)
        self._versions: dict[tuple[str, str], Output] = {}  # every file that a line wrote, by path and blob

    def _relative(self, path: str) -> str:
        return below(path, self._root) or ""

    def is_ours(self, path: str) -> bool:
        return self.placement.is_ours(self._relative(path))

    def is_done_once(self, rule: Rule) -> bool:
        """Whether the rule has changed the user's files in place, so that it may fail if it runs again."""
        return self.is_ours(rule.path) and self.placement.owner(self._relative(rule.path)) == _ONCE

    def earlier_outputs(self, rule: Rule) -> set[str]:
        """What the rule must not see, if it is to give what it gives in a clean checkout."""
        own = {join(self._root, path) for path in self.placement.files_of(rule.name)}
        shared = rule.is_member and self.is_ours(rule.path)  # only the first member starts the archive anew
        own |= {path for path in rule.targets if not shared and is_rebuildable(path)}
        if any("ln" in programs(line) for line in rule.entry.commands):  # any other recipe writes through it
            own |= set(filter(os.path.islink, rule.targets))
        own -= {*map(rule.make.path, rule.entry.prerequisites)} - rule.targets
        own = {path for path in own if path not in self.writers and self._project.relative(path)}
        if os.path.isdir(rule.path) and self.is_ours(rule.path) and rule.path not in self.writers:
            inside = {f"{rule.path}/{name}": kind_of(status) for name, status in scratch.walk(rule.path)}
            if all(kind == FOLDER or path in own for path, kind in inside.items()):
                own |= {rule.path, *inside}
        return own

    def unexplained_reads(self, rule: Rule, result: Resolution) -> dict[str, str]:
        """The blobs of the undeclared files that a line read, if plain make has run its rule before."""
        if rule.always or not (result.trace and os.path.exists(rule.path)) or self.is_ours(rule.path):
            return {}
        make, written = rule.make, {join(self._root, path) for path in result.written}
        known = {*map(make.path, make.closure([rule.target])), *written, *rule.unplaced}
        return {
            path: blob
            for _, aspect, path, blob in result.trace.facts
            if aspect == READ and self._project.relative(path) and path not in known
            if not (path in self.writers or "/.git/" in path or is_generators(make.database, path))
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
            self.placement.disown(self._relative(path))
        rule.hidden -= blamed
        return bool(blamed)

    def overlay(self, rule: Rule) -> dict[str, Shown]:
        files = dict.fromkeys(rule.hidden) | rule.unplaced
        now = time.time_ns() if rule.always else ABSENT.mtime_ns  # such a rule sees real times
        return {self._relative(path): _shown(output)._replace(mtime_ns=now) for path, output in files.items()}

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
            elif (earlier := self._versions.get((path, value))) and aspect == READ:
                is_intact = disk.lstat(path) and self._folders.has_digest(path, value)
                files |= {} if is_intact else {path: _shown(earlier)._replace(verdict=UNDECLARED)}
        return {self._relative(path): shown for path, shown in files.items()}

    def incidentals(self, rule: Rule, line: str) -> Callable[[str], bool]:
        upstream = cache(rule.upstream)

        def is_incidental(path: str) -> bool:
            if path in self.writers:
                unrelated = rule not in self.writers[path] and upstream().isdisjoint(self.writers[path])
            else:
                unrelated = self.placement.was_placed(self._relative(path)) and self.is_ours(path)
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

    def place(self, rule: Rule) -> None:
        results = {path: self._as_placed(rule, path, output) for path, output in rule.unplaced.items()}
        stamp = results.get(rule.path)
        if stamp and not stamp.entry.size and any(output and output.updated for output in results.values()):
            results[rule.path] = stamp._replace(owner=_ONCE)
        outdated = self._outdated(rule)
        inputs = [*map(rule.make.path, rule.entry.prerequisites)]
        stale = self._is_stale(rule)
        # The target goes last, so that it is not there without the rest if the build is killed.
        ordered = sorted(results, key=lambda path: (path in rule.targets and not os.path.isdir(path), path))
        left = self.placement.update(
            {self._relative(path): results[path] for path in ordered},
            outdated,
            lambda path: self._conflict(rule, join(self._root, path), stale),
        )
        for path in left:
            if output := results.get(join(self._root, path)):
                self._name_left(rule, path, output)
        latest = newest([*inputs, *self._sources_read(rule)])
        for path in ordered:
            if path in rule.wrote and rule not in self.writers[path]:
                self.writers[path].append(rule)
            if self._is_target(rule, path) and results[path] and self._relative(path) not in left:
                self.placement.date(self._relative(path), latest)
        rule.unplaced, rule.hidden = {}, set()

    def _name_left(self, rule: Rule, path: str, output: Output) -> None:
        if output.updated and not _has_changed(rule) and self._adds_nothing_new(rule, path, output):
            return
        problem = f"{path} differs from what the rule for {rule.name} writes, and make would keep it"
        fix = (
            f"touch a prerequisite of {rule.name} to update it"
            if output.updated
            else "delete it to remake it"
        )
        self._warnings.append(f"{problem}, so it was left alone; {fix}")

    def _adds_nothing_new(self, rule: Rule, path: str, output: Output) -> bool:
        """Whether the update only appends: what is there already, or with no input changed, as a log does."""
        with suppress(OSError), open(real := join(self._root, path), "rb") as file:
            old = file.read()
            with open(output.content, "rb") as file:
                new = file.read()
            # By ctime, which shows what make misses: a restored old file, or a link that leads elsewhere now.
            inputs = {*map(rule.make.path, rule.entry.prerequisites), *self._sources_read(rule)}
            changed = (os.lstat(each).st_ctime_ns for each in inputs if os.path.lexists(each))
            is_current = max(changed, default=0) <= os.lstat(real).st_ctime_ns
            return new.startswith(old) and (is_current or new[len(old) :] in old)
        return False

    def place_after_failure(self, rule: Rule) -> None:
        """Only what tells why it failed, and cannot be taken for a finished output."""
        files = {
            path: output for path, output in rule.unplaced.items() if output and path not in rule.targets
        }
        rule.unplaced = {path: files[path] for path in files if rule.entry.phony or path.endswith(".log")}
        rule.hidden, rule.due = set(), True
        self.place(rule)

    def _is_stale(self, rule: Rule) -> bool:
        """Whether the target is known to be out of date, even if make cannot tell."""
        is_ours = self.is_ours(rule.path)
        if is_ours and _has_changed(rule):
            return True
        only_if_missing = not (is_ours or rule.entry.prerequisites)  # as for a config.h that is to be edited
        return not only_if_missing and newest(self._sources_read(rule)) > newest([rule.path])

    def _outdated(self, rule: Rule) -> list[str]:
        """What the rule no longer writes. Plain make leaves that, unless the recipe clears up first."""
        clears = any("rm" in programs(line.text) for line in rule.lines)
        outdated = []
        for path in rule.hidden - rule.unplaced.keys():
            if clears or path in rule.targets:
                outdated.append(self._relative(path))
            else:
                self.placement.disown(self._relative(path))
        return outdated

    def copy_from_vpath(self, rule: Rule) -> bool:
        """Plain make would use an up-to-date copy that VPATH finds, but ours has been told to remake it."""
        for folder in filter(None, re.split(r"[:\s]", rule.make.database.variables.get("VPATH", ""))):
            shipped = rule.make.path(os.path.join(folder, rule.target))
            inputs = map(rule.make.path, rule.entry.prerequisites)
            if os.path.isfile(shipped) and newest(inputs) <= newest([shipped]) and not rule.always:
                with open(shipped, "rb") as file:
                    rule.unplaced = {rule.path: output_of("", file.read())}
                self.place(rule)
                return True
        return False

    def _sources_read(self, rule: Rule) -> list[str]:
        return [path for path in rule.read - rule.wrote if self._project.relative(path)]

    def _is_target(self, rule: Rule, path: str) -> bool:
        """With `a b: c`, one run of the recipe may write both."""
        other = rule.make.entry(os.path.relpath(path, rule.make.database.folder))
        alike = other.line and (other.file, other.line) == (rule.entry.file, rule.entry.line)
        return path in rule.targets or bool(alike)

    def _as_placed(self, rule: Rule, path: str, output: Output | None) -> Output | None:
        if output is None or output.entry.kind == FOLDER:
            return output
        if path in rule.read:  # it updated a file, which stays with whoever started it
            if not self.is_ours(path):
                return output._replace(updated=True)
            return output._replace(owner=self.placement.owner(self._relative(path)))
        # Nothing is hidden from a rule that always runs, so it owns nothing.
        return output._replace(owner="") if rule.always or not rule.has_target else output

    def _conflict(self, rule: Rule, path: str, stale: bool) -> Conflict:
        """What becomes of a file that hermetic did not write. It may be plain make's, or a person's."""
        output = rule.unplaced.get(path)
        if path in rule.read and not (rule.due or stale):
            return Conflict.LEAVE
        if is_rebuildable(path):  # an archive may have members from elsewhere
            return Conflict.ARCHIVE_QUIETLY if path.endswith(".a") else Conflict.DISCARD
        edited = output and path not in rule.read and self.placement.was_placed(self._relative(path))
        is_depfile = path in rule.make.makefiles or path.endswith(".d")
        if is_depfile and path not in rule.targets:
            return Conflict.ARCHIVE_QUIETLY
        if rule.due:
            return Conflict.ARCHIVE if edited else Conflict.ARCHIVE_QUIETLY
        return Conflict.ARCHIVE if stale else Conflict.LEAVE


def _has_changed(rule: Rule) -> bool:
    return any(reason in _RECIPE_CHANGES for line in rule.lines for reason in line.result.reasons)


def _shown(output: Output | None) -> Shown:
    return output.entry.shown(str(output.content)) if output else ABSENT
