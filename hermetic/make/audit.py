"""Holds what each rule read against what the makefiles say of it, once make has ended."""

import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache

from hermetic.depfile import prerequisites
from hermetic.frontends.imported.advice import host_advice
from hermetic.frontends.make.conventions import is_cmake, is_generators, programs
from hermetic.make.outputs import matches_wildcard
from hermetic.make.rules import Line, Make, Rule
from hermetic.report import MISSING_EDGE, UNDECLARED_READ, Violation
from sandbox import ABSENT, FOLDER, LIST, OUTSIDE, READ, STAT, Project


class Audit:
    def __init__(
        self,
        makes: list[Make],
        rules: list[Rule],
        writers: Mapping[str, list[Rule]],
        project: Project,
        changes: list[str],
    ) -> None:
        self._project = project
        self._writers = writers
        self._changed_at = {path: number for number, path in enumerate(changes)}
        self._upstream = cache(Rule.upstream)
        self._folder_makers = defaultdict[tuple[Make, str], list[Rule]](list)
        self._offered = defaultdict[str, list[Rule]](list)
        self._spellings = defaultdict[str, list[tuple[Make, str]]](list)  # what each make calls a path
        for rule in rules:
            self._offered[rule.path].append(rule)
            if not rule.make.database.makes_folders_on_reading:
                for word in " ".join(filter(_makes_folders, rule.entry.commands)).split():
                    self._folder_makers[rule.make, rule.make.path(word.rstrip("/;"))].append(rule)
        for make in makes:
            for name, entry in make.database.entries.items():
                if entry.prerequisites or entry.recipe:
                    self._spellings[make.path(name)].append((make, name))
        self._listed = {rule: _read_depfiles(rule) for rule in rules}
        self.too_early: set[tuple[str, str]] = set()  # a rule, and a file that it wanted before that was made
        self.unreached: set[str] = set()  # such rules of the top make that its goals do not lead to
        first: dict[tuple[str, str], Violation] = {}
        for found in (found for rule in rules for found in self._judge(rule)):
            first.setdefault((found.target, found.path), found)
        self.violations = list(first.values())

    def _judge(self, rule: Rule) -> Iterator[Violation]:
        """A path may come more than once; the first verdict stands."""
        make, declared = rule.make, cache(lambda: self._declared(rule))
        named = make.entry(rule.target).prerequisites
        direct = set(map(make.path, named))
        ordered = {make.rules[name].path for name in named if name in make.rules} - rule.learned
        if maker_of_folder := self._unordered_folder(rule):
            folder = self._project.relative(os.path.dirname(rule.path)) or ""
            advice = (
                f"add {maker_of_folder.target} to the order-only prerequisites of {rule.target}, after a |"
            )
            if any(map(os.path.isfile, maker_of_folder.wrote)):
                advice = f"start the recipe of {rule.target} with mkdir -p $(@D)"
            yield Violation(rule.name, MISSING_EDGE, folder, "make", advice)
        for line in rule.lines:
            accesses = line.result.trace.violations if line.result.trace else ()
            processes = {access.path: access.process for access in accesses}
            for kind, path, process in accesses:
                if kind == OUTSIDE:
                    yield Violation(rule.name, kind, path, process, host_advice(path))
            for path, was_read in self._uses(rule, line):
                relative = self._project.relative(path)
                if (
                    not relative
                    or path in ordered
                    or path in rule.targets
                    or is_generators(make.database, path)
                ):
                    continue
                process = processes.get(relative) or os.path.basename(line.result.target.command[0])
                if maker := self._unordered_maker(rule, line, path, was_read):
                    advice = self._edge_advice(rule, *maker)
                    yield Violation(rule.name, MISSING_EDGE, relative, process, advice)
                elif (
                    was_read
                    and relative in processes  # what is in .git is not
                    and not (
                        path in direct or _cannot_go_stale(rule) or self._is_excused(rule, path, declared())
                    )
                ):
                    advice = _advice(rule, self._as_prerequisite(path))
                    yield Violation(rule.name, UNDECLARED_READ, relative, process, advice)

    def _unordered_folder(self, rule: Rule) -> Rule | None:
        """The rule that makes the folder which this one writes in, if this one does not wait for it."""
        folder = os.path.dirname(rule.path)
        makers = self._folder_makers.get((rule.make, folder))
        is_given = not self._project.relative(folder) or folder == rule.make.database.folder
        if (
            is_given
            or not (makers and rule.lines)
            or folder in rule.wrote
            or any(map(_makes_folders, rule.entry.commands))
        ):
            return None
        if not self._upstream(rule).isdisjoint(makers) or not self._holds_only_outputs(folder):
            return None
        if rule.failure:
            self._note_too_early(rule, folder)
        return makers[0]

    def _holds_only_outputs(self, folder: str) -> bool:
        """If not, a clean checkout has the folder too."""
        return all(f"{top}/{name}" in self._writers for top, _, names in os.walk(folder) for name in names)

    def _uses(self, rule: Rule, line: Line) -> Iterator[tuple[str, bool]]:
        """The paths that may matter to a line, and whether it read each."""
        facts = line.result.trace.facts if line.result.trace else ()
        yield from ((fact.path, True) for fact in facts if fact.aspect == READ and fact.path in rule.read)
        # `rm` looks only to make sure that a file is gone.
        removes = rule.failure is not line and "rm" in programs(line.text)
        for _, aspect, path, value in facts:
            if aspect == STAT and path not in rule.wrote and not removes:
                missed = value == ABSENT.fact
                if missed:  # the next pass will show whether the line wants the file
                    self._check_in_time(rule, line, path)
                is_named = path in self._writers and _names(line, rule, path)
                if (missed and rule.failure is line) or (is_named and (missed or FOLDER not in value)):
                    yield path, False
            elif aspect == LIST and "*" in line.text:
                beside = (each for each in self._writers if os.path.dirname(each) == path)
                for each in (each for each in beside if matches_wildcard(line.text, each)):
                    self._check_in_time(rule, line, each)

    def _check_in_time(self, rule: Rule, line: Line, path: str) -> None:
        """Notes it if a rule that nothing orders against this one changed the file after the line began."""
        if self._changed_at.get(path, -1) < line.began or not (rule.failure or os.path.isfile(path)):
            return
        writers = self._writers.get(path, ())
        if rule not in writers and any(rule not in self._upstream(each) for each in writers):
            self._note_too_early(rule, path)

    def _note_too_early(self, rule: Rule, path: str) -> None:
        self.too_early.add((rule.name, self._project.relative(path) or path))

    def _unordered_maker(self, rule: Rule, line: Line, path: str, was_read: bool) -> tuple[str, bool] | None:
        """The target to wait for, if the rule does not; and whether that one waits for the rule instead."""
        writers = [each for each in self._writers.get(path, ()) if each is not rule]
        if writers:
            if not self._upstream(rule).isdisjoint(writers) or path in writers[0].read:  # it was there before
                return None
            is_later = all(rule in self._upstream(each) for each in writers)
            if is_later and not was_read:
                return None
            self._check_in_time(rule, line, path)
            return (path if path in writers[0].targets else writers[0].path), is_later
        for make, name in self._spellings.get(path, ()):
            entry, offered = make.entry(name), make.rules.get(name)
            if not entry.line or entry.phony or name in make.regenerated:
                continue
            if offered and (offered.skipped or not offered.makes) and not offered.failure:
                continue  # its recipe did not write it
            if (offered and offered in self._upstream(rule)) or rule.path in map(
                make.path, make.closure([name])
            ):
                continue
            if any(each in self._upstream(rule) for each in self._offered.get(path, ())):
                continue
            if not offered and not was_read:
                self._note_too_early(rule, path)
                self.unreached |= {name} if make.parent is None and not entry.wanted else set()
            return path, False
        return None

    def _declared(self, rule: Rule) -> set[str]:
        """All that makes the rule run again when it changes, and the folders that it names as order-only."""
        entry = rule.make.entry(rule.target)
        found = {rule.path, *self._listed[rule]}
        pending = [rule.path, *rule.targets]
        found.update(filter(os.path.isdir, map(rule.make.path, entry.order_only)))
        seen = set(pending)
        while pending:
            path = pending.pop()
            following = set[str]()
            for make, name in self._spellings.get(path, ()):
                following.update(
                    map(make.path, [*make.entry(name).prerequisites, *make.entry(name).also_makes])
                )
            for each in self._offered.get(path, ()) if path != rule.path else ():
                following |= self._listed[each]
                following.update(inner.path for make in each.makes for inner in make.rules.values())
            pending += following - seen
            seen |= following
        found |= seen
        return found | {os.path.realpath(path) for path in found}

    def _is_excused(self, rule: Rule, path: str, declared: set[str]) -> bool:
        if path in declared or path in rule.wrote:
            return True
        if any(not declared.isdisjoint(each.targets) for each in self._writers.get(path, ())):
            return True
        folder = path
        while (folder := os.path.dirname(folder)) != "/":  # a rule may make a whole folder
            if folder in declared and folder in self._offered and path not in self._writers:
                return True
        # A stamp's recipe compares its result with the old one, which the makefile lists as made from it.
        return any(rule.target in make.closure([name]) for make, name in self._spellings.get(path, ()))

    def _as_prerequisite(self, path: str) -> str:
        """make has no rule for a file that is written on the side."""
        writers = self._writers.get(path)
        return writers[0].path if writers and path not in self._spellings and not writers[0].always else path

    def _edge_advice(self, rule: Rule, maker: str, is_later: bool) -> str:
        spelled = _spelled(rule, maker)
        if is_later:
            return f"{spelled} is made only after {rule.target}; have it made before, or stop using it there"
        has_rule = any(make is rule.make for make, _ in self._spellings.get(maker, ()))
        if has_rule or not rule.make.parent:
            return _advice(rule, maker)
        starter = rule.make.parent.target
        return f"another make writes {spelled}; have that one end before the one that {starter} starts"


def _cannot_go_stale(rule: Rule) -> bool:
    """A rule that failed may not have written its depfile, and one with no target runs every time."""
    return rule.always or bool(rule.failure) or rule.skipped or not rule.has_target


def _makes_folders(line: str) -> bool:
    return "mkdir" in line or "install -d" in line


def _names(line: Line, rule: Rule, path: str) -> bool:
    words = line.text.replace(";", " ").split()
    return path in words or os.path.relpath(path, rule.make.database.folder) in words


def _read_depfiles(rule: Rule) -> set[str]:
    """What the rule's depfiles declare without make's knowing yet. Notes what make knows only from them."""
    make, listed, declared = rule.make, set[str](), set[str]()
    by_cmake = is_cmake(make.database)  # it copies depfiles into a makefile in the next build
    for file in rule.wrote:
        if file in make.makefiles or (by_cmake and file.endswith(".d")):
            with suppress(OSError), open(file, "rb") as stream:
                paths = set(map(make.path, prerequisites(stream.read())))
                declared |= paths if by_cmake or file in rule.targets else set()
                listed |= paths if file not in rule.targets else set()
    entry = make.entry(rule.target)
    counts = Counter(map(make.path, [*entry.prerequisites, *entry.order_only]))
    if listed <= counts.keys():  # else make has not read the depfile, or it names another target
        rule.learned = {path for path in listed if counts[path] == 1}
    return declared


def _spelled(rule: Rule, path: str) -> str:
    return os.path.relpath(path, rule.make.database.folder).replace("$", "$$").replace(" ", "\\ ")


def _advice(rule: Rule, path: str) -> str:
    spelled, database = _spelled(rule, path), rule.make.database
    if is_cmake(database):
        return f"in CMake, add {spelled} to DEPENDS of the add_custom_command, or to the target's sources"
    where = " in Makefile.am" if "AUTOMAKE" in database.defined else ""
    return f"add {spelled} to the prerequisites of {rule.target}{where}"
