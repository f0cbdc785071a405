"""Places what a rule wrote as plain make would, and says what becomes of a file that is in the way."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress

from hermetic.checkout.files import Conflict, Output, output_of
from hermetic.checkout.recipes import RulePlacement
from hermetic.engine.recipe import PARTS
from hermetic.frontends.make.conventions import programs
from hermetic.graph import Graph
from hermetic.make.rules import Rule
from hermetic.store.objects import Store
from sandbox import FOLDER, Project, below, is_compiled, join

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


class Placer:
    """Paths are absolute."""

    def __init__(
        self, graph: Graph, store: Store, project: Project, changes: list[str], warnings: list[str]
    ) -> None:
        self._root = graph.root
        self._project = project
        self._warnings = warnings
        self.changes = changes
        self.files = RulePlacement(graph, store, project.disk, changes, warnings)
        self.writers = defaultdict[str, list[Rule]](list)

    def relative(self, path: str) -> str:
        return below(path, self._root) or ""

    def is_ours(self, path: str) -> bool:
        return self.files.is_ours(self.relative(path))

    def was_placed(self, path: str) -> bool:
        return self.files.was_placed(self.relative(path))

    def is_done_once(self, rule: Rule) -> bool:
        """Whether the rule has changed the user's files in place, so that it may fail if it runs again."""
        return self.is_ours(rule.path) and self.files.owner(self.relative(rule.path)) == _ONCE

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
        left = self.files.update(
            {self.relative(path): results[path] for path in ordered},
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
            if self._is_target(rule, path) and results[path] and self.relative(path) not in left:
                self.files.date(self.relative(path), latest)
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
                outdated.append(self.relative(path))
            else:
                self.files.disown(self.relative(path))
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
            return output._replace(owner=self.files.owner(self.relative(path)))
        # Nothing is hidden from a rule that always runs, so it owns nothing.
        return output._replace(owner="") if rule.always or not rule.has_target else output

    def _conflict(self, rule: Rule, path: str, stale: bool) -> Conflict:
        """What becomes of a file that hermetic did not write. It may be plain make's, or a person's."""
        output = rule.unplaced.get(path)
        if path in rule.read and not (rule.due or stale):
            return Conflict.LEAVE
        if is_rebuildable(path):  # an archive may have members from elsewhere
            return Conflict.ARCHIVE_QUIETLY if path.endswith(".a") else Conflict.DISCARD
        edited = output and path not in rule.read and self.was_placed(path)
        is_depfile = path in rule.make.makefiles or path.endswith(".d")
        if is_depfile and path not in rule.targets:
            return Conflict.ARCHIVE_QUIETLY
        if rule.due:
            return Conflict.ARCHIVE if edited else Conflict.ARCHIVE_QUIETLY
        return Conflict.ARCHIVE if stale else Conflict.LEAVE


def _has_changed(rule: Rule) -> bool:
    return any(reason in _RECIPE_CHANGES for line in rule.lines for reason in line.result.reasons)
