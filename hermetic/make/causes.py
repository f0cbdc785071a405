"""Groups violations by the rules that they come from, and words their fixes as the makefile would."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable
from functools import cache, cached_property, partial
from typing import NamedTuple, TypeVar

from hermetic.make import generated
from hermetic.make.advice import Adviser, Need, rule_files
from hermetic.make.database import Entry
from hermetic.make.mending.remedies import Lack, Remedies, Remedy, recipe_of
from hermetic.make.mending.spelling import Spelling
from hermetic.make.mending.text import Makefile
from hermetic.make.rules import Make
from hermetic.report import FEW, UNDECLARED_READ, Cause, Violation, some
from hermetic.steps.workspace import Workspace
from paths import Disk, below
from sandbox.rules.leftovers import Leftovers

_Item = TypeVar("_Item")
_GENERATED = re.compile(
    r"(?im)\A(?:\s*#.*\n)*?\s*#.*(?:do not edit|generated (?:by|from|automatically)|auto\w*[ -]?generated)"
)


class Fault(NamedTuple):
    """A cause in a hand-written makefile, with the changes that may mend it."""

    cause: Cause
    needs: list[Need]
    remedies: list[Remedy]


class _Row(NamedTuple):
    violation: Violation
    need: Need
    make: Make
    lack: Lack

    @property
    def entry(self) -> Entry:
        return self.make.survey.entries.get(self.lack.target, Entry())


class Causes:
    def __init__(
        self,
        workspace: Workspace,
        adviser: Adviser,
        ask: Callable[[Make, list[str]], dict[str, str]],
        violations: list[Violation],
    ) -> None:
        """`ask` gives the values of a make's variables."""
        self._workspace = workspace
        self._ask = ask
        self._adviser = adviser
        self._root = workspace.project.root
        self._spelling = cache(self._spelling_of)
        self._scripts = cache(lambda folder: generated.cmake_scripts(folder, self._root))
        self._template = cache(self._template_of)
        self._may_edit = cache(self._is_users)
        self.makefile = cache(Makefile)
        self.causes: list[Cause] = []
        self.faults: list[Fault] = []
        self._worded: dict[tuple[str, str, str], Violation] = {}
        rows = [row for violation in violations if (row := self._row(violation))]
        for group in _grouped(rows, lambda row: row.make):
            if not rule_files(group[0].make):  # it runs on built-in rules alone
                continue
            if self._is_hand_written(group[0].make):
                self._add_hand_written([row for row in group if not row.need.is_elsewhere])
            else:
                self._add_generated(group)
        self.violations = [self._worded.get(violation[:3], violation) for violation in violations]

    def _row(self, violation: Violation) -> _Row | None:
        path = os.path.normpath(os.path.join(self._root, violation.path))
        if not (need := self._adviser.needs.get((violation.target, violation.kind, path))):
            return None
        step, make = need.step, self._adviser.owner(need.step)
        is_compile = step.key.endswith(".o") and violation.process.startswith(("cc1", "clang"))
        fits_depfile = is_compile and violation.kind == UNDECLARED_READ and self._writers.get(step.key, 0) < 2
        has_rule = bool(need.maker and need.path == need.maker.key)
        return _Row(
            violation,
            need,
            make,
            Lack(make.names[step][0], need.path, need.is_folder, has_rule, fits_depfile),
        )

    @cached_property
    def _writers(self) -> dict[str, int]:
        """How many steps write each file."""
        return Counter(path for record in self._workspace.records.values() for path in record.outputs)

    def _is_generated(self, path: str) -> bool:
        return path in self._writers or any(maker.recipe for maker in self._adviser.makers(path))

    def _spelling_of(self, make: Make) -> Spelling:
        main, *others = rule_files(make)
        files = [main, *(path for path in others if not self._is_generated(path))]
        return Spelling(make, list(map(self.makefile, files)), partial(self._ask, make))

    def _template_of(self, make: Make) -> generated.Template | None:
        path = generated.template_of(self._spelling(make))
        return generated.Template(self._spelling(make), path) if path else None

    def _is_hand_written(self, make: Make) -> bool:
        return make.survey.generator not in ("CMake", "Automake") and not self._template(make)

    def _is_users(self, path: str) -> bool:
        """Whether a person wrote the file, as part of this project."""
        real = os.path.realpath(path)
        if not self._workspace.harvester.is_inside(real):
            return False
        is_ignored = Leftovers(self._root, Disk()).is_disposable(
            self._workspace.relative(real), is_folder=False
        )
        is_made = is_ignored or self._is_generated(real) or os.path.exists(f"{real}.in")
        return not (is_made or _GENERATED.match(self.makefile(path).text[:2000]))

    def _remedies(self, rows: list[_Row]) -> Remedies:
        return Remedies(self._spelling(rows[0].make), [row.lack for row in rows], self._is_generated)

    def _word(self, row: _Row, fix: str) -> _Row:
        self._worded[row.violation[:3]] = violation = row.violation._replace(fix=fix)
        return row._replace(violation=violation)

    # A hand-written makefile

    def _add_hand_written(self, rows: list[_Row]) -> None:
        """Rules that lack the same files are one cause. So is each file, in case a baseline splits that."""
        rows = [self._word(row, self._remedies([row]).for_one()) for row in rows]

        def manner(row: _Row) -> object:
            return (
                row.violation.kind,
                row.entry.takes_all,
                row.lack.is_folder and (row.lack.has_rule or row.entry.line,),
            )

        by_rule = _grouped(rows, lambda row: (manner(row), recipe_of(row.lack.target, row.entry)))
        for alike in _grouped(
            by_rule, lambda rule: (manner(rule[0]), frozenset(row.lack.path for row in rule))
        ):
            group = [row for rule in alike for row in rule]
            cause, remedies = self._cause(group)
            usable = [
                each
                for each in remedies
                if each.insertions and all(self._may_edit(file) for file, _, _ in each.insertions)
            ]
            self.faults.append(Fault(cause, [row.need for row in group], usable))
            parts = _grouped(group, lambda row: row.lack.path)
            self.causes += cause, *(self._cause(part)[0] for part in parts if 1 < len(part) < len(group))

    def _cause(self, rows: list[_Row]) -> tuple[Cause, list[Remedy]]:
        remedies, first = self._remedies(rows), rows[0]
        steps = list(dict.fromkeys(row.violation.target for row in rows))
        subject, found = some(steps), list(remedies)
        if len(steps) > FEW:
            words = remedies.header.targets if remedies.header else remedies.target_words()
            subject = " ".join(words) if len(words) <= FEW else subject
        place = self._adviser.place(first.need.step, troubled=True) or ("", 1)
        if not first.entry.line and place[1] == 1:  # only a variable names the target
            spelling = self._spelling(first.make)
            naming = (
                each
                for each in spelling.headers
                if first.lack.target in spelling.expand(each.targets + each.prerequisites)
            )
            place = (
                next(((each.file, each.line) for each in naming if not each.is_conditional), None) or place
            )
        return Cause(subject, *place, found[0].advice, tuple(row.violation for row in rows)), found

    # A generated one

    def _add_generated(self, rows: list[_Row]) -> None:
        placed = []
        for row in rows:
            if (
                found := self._in_cmake(row)
                if row.make.survey.generator == "CMake"
                else self._in_template(row)
            ):
                file, line, fix = found
                shown = (self._root != "/" and below(file, self._root)) or file
                placed.append((file, line, self._word(row, f"{shown}:{line}: {fix}").violation))
        for group in _grouped(placed, lambda each: (each[2].kind, each[2].fix)):
            violations = tuple(violation for _, _, violation in group)
            subject = some(list(dict.fromkeys(violation.target for violation in violations)))
            self.causes.append(Cause(subject, *group[0][:2], violations[0].fix, violations))

    def _in_cmake(self, row: _Row) -> tuple[str, int, str] | None:
        step, path, maker, *_ = row.need
        scripts, user = self._scripts(row.make.survey.folder), generated.cmake_product(row.make, step)
        made = generated.cmake_product(self._adviser.owner(maker), maker) if maker else None
        return generated.cmake_advice(scripts, user, path, made) if scripts.top else None

    def _in_template(self, row: _Row) -> tuple[str, int, str] | None:
        if row.need.is_elsewhere or not (template := self._template(row.make)):
            return None
        is_generated, remedies = self._is_generated(row.lack.path), self._remedies([row])
        word, rule = template.word(row.lack.path, is_generated), template.rule(remedies.header)
        if not (rule or row.lack.is_folder) and (
            found := template.automake_advice(row.lack.target, row.entry, word, is_generated)
        ):
            return template.path, *found
        return template.path, rule.line if rule else template.line_of(row.lack.target), remedies.for_one(word)


def _grouped(items: Iterable[_Item], key: Callable[[_Item], object]) -> list[list[_Item]]:
    groups: dict[object, list[_Item]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return list(groups.values())
