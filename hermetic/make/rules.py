"""The makes and rules that one build meets, and the order that the makefiles put them in.

Paths are absolute, with the links in their folders followed.
"""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

from hermetic.checkout.files import Output
from hermetic.engine.resolution import Resolution
from hermetic.frontends.make import conventions
from hermetic.frontends.make.database import Database, Entry

_MEMBER = re.compile(r"\([^()]+\)\Z")  # as in lib.a(x.o)


@dataclass(eq=False)
class Make:
    """One run of make."""

    database: Database
    parent: "Rule | None"  # whose recipe started it
    earlier: list["Make"]  # those that the same recipe had run before
    rules: dict[str, "Rule"] = field(default_factory=dict)  # by target
    restarts: str = ""
    pid: int = 0
    ended: bool = False
    _paths: dict[str, str] = field(default_factory=dict)

    def path(self, name: str) -> str:
        if name not in self._paths:
            folder, base = os.path.split(os.path.join(self.database.folder, _MEMBER.sub("", name)))
            self._paths[name] = os.path.normpath(os.path.join(os.path.realpath(folder), base))
        return self._paths[name]

    def entry(self, name: str) -> Entry:
        rule = self.rules.get(name)
        return self.database.entries.get(name) or (rule.entry if rule else Entry())

    def is_forced(self, name: str) -> bool:
        """Whether a prerequisite is never up to date. A deleted header that a depfile still lists is not."""
        entry = self.entry(name)
        is_a_name = entry.recipe or entry.prerequisites or not os.path.splitext(name)[1]
        return entry.phony or (bool(is_a_name) and not os.path.exists(self.path(name)))

    def closure(self, names: Iterable[str]) -> set[str]:
        found, pending = set(names), list(names)
        while pending:
            entry = self.entry(pending.pop())
            pending += (fresh := {*entry.prerequisites, *entry.order_only} - found)
            found |= fresh
        return found

    @cached_property
    def regenerated(self) -> set[str]:
        return self.closure(conventions.regenerated(self.database))

    @cached_property
    def makefiles(self) -> set[str]:
        return set(map(self.path, self.database.makefiles))

    def reread(self, database: Database) -> None:
        self.database = database
        for name in ("regenerated", "makefiles"):
            vars(self).pop(name, None)


@dataclass
class Line:
    """One line of a recipe. To the engine, each is a target."""

    text: str
    result: Resolution
    began: int  # how many changes the build had made on disk by then
    delegates: bool = False  # it only starts sub-makes, whose own rules account for the work


@dataclass(eq=False)
class Rule:
    """One target's recipe, as one make runs it."""

    make: Make
    target: str  # as the makefile spells it
    name: str  # in the report: relative to the top makefile
    entry: Entry
    place: tuple[str, int]  # the makefile and the line
    due: bool = False  # plain make would run it now
    always: bool = False  # plain make would run it in every build
    outside: str | None = None  # why it cannot be sandboxed
    skipped: bool = False  # its lines are not run, as plain make would not run them
    made_by: "Rule | None" = None  # it is skipped because this rule has just made its target
    offered: int = 0  # how many of its lines make has come to
    held: list[str] = field(default_factory=list)  # lines that are to run together with a later one
    lines: list[Line] = field(default_factory=list)
    makes: list[Make] = field(default_factory=list)
    hidden: set[str] = field(default_factory=set)  # its outputs from earlier builds
    unplaced: dict[str, Output | None] = field(default_factory=dict)  # None: a line has removed it
    wrote: set[str] = field(default_factory=set)
    read: set[str] = field(default_factory=set)  # but for what it had written itself
    learned: set[str] = field(default_factory=set)  # prerequisites that only its own depfile names
    failure: Line | None = None  # its last line, if that failed and make is not known to ignore it
    shown: bool = False

    @cached_property
    def path(self) -> str:
        return self.make.path(self.target)

    @cached_property
    def targets(self) -> set[str]:
        return {self.path, *map(self.make.path, self.entry.also_makes)}

    @property
    def has_target(self) -> bool:
        """False for a rule that is phony in all but name."""
        return self.path in self.wrote or os.path.lexists(self.path)

    @property
    def is_member(self) -> bool:
        return bool(_MEMBER.search(self.target))

    def upstream(self) -> set["Rule"]:
        """The rules that end before this one starts, at any -j and in a clean checkout too."""
        found: set[Rule] = set()
        starts = list(_rules_of(self.makes))
        rule: Rule | None = self
        while rule:
            make = rule.make
            starts += [*_waits_for(make, rule.target), *_rules_of(make.earlier)]
            if rule.target not in make.closure(make.database.makefiles):  # make remakes those first
                starts += [(make, name) for name in make.database.makefiles]
            found.add(rule)
            rule = make.parent
        seen = set(starts)
        while starts:
            make, name = starts.pop()
            following = [*_waits_for(make, name), *((make, each) for each in make.entry(name).also_makes)]
            if rule := make.rules.get(name):
                found.add(rule)
                following += _rules_of(rule.makes)
                following += [(rule.made_by.make, rule.made_by.target)] if rule.made_by else []
            starts += (fresh := set(following) - seen)
            seen |= fresh
        return found - {self}


def _rules_of(makes: Iterable[Make]) -> Iterator[tuple[Make, str]]:
    return ((make, name) for make in makes for name in make.rules)


def _waits_for(make: Make, name: str) -> Iterator[tuple[Make, str]]:
    entry, rule = make.entry(name), make.rules.get(name)
    for each in (*entry.prerequisites, *entry.order_only):
        if not (rule and make.path(each) in rule.learned):
            yield make, each
