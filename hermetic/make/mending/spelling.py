"""Names files as a makefile itself would: `$(OUT)/main.o`, and not `build/debug/main.o`."""

import os
import re
from collections.abc import Callable, Collection, Iterable
from functools import cached_property

from hermetic.make.arguments import Arguments
from hermetic.make.mending.text import Header, Makefile
from hermetic.make.rules import Make, escaped
from hermetic.steps.launch import TOOL_VARIABLE, memory_file
from hermetic.steps.session import Session
from paths import below
from sandbox.observed.journal import Settings

REFERENCE = re.compile(r"\$[({]([\w.-]+)(?::([^=$(){}]*)=([^$(){}]*))?[)}]")

_GOAL = "hermetic-values"
_MOST_TRIES = 4
_PATIENCE = 30  # seconds


def ask_values(session: Session, program: str, make: Make, names: list[str]) -> dict[str, str]:
    """Has make expand the variables, on the side. One that holds `$(error)` stops it, and is left out."""
    start, values = make.start, dict[str, str]()
    arguments = Arguments(start.words, start.environment, start.cwd)
    environment = start.environment | arguments.serial_flags
    environment.pop(TOOL_VARIABLE, None)
    for _ in range(_MOST_TRIES):
        if not names:
            break
        shown = f"$(info {_GOAL} $({_GOAL}) $(strip $($({_GOAL}))))"
        rule = f"{_GOAL}: ; $(foreach {_GOAL},{' '.join(names)},{shown})$(error no goal is to be made)"
        words = [program, "--eval", rule, _GOAL, *arguments.serial_words]
        with open(memory_file("values"), "rb") as output:
            view, streams = Settings((make.survey.folder,), "/nowhere"), (output.fileno(),) * 2
            with session.on_the_side(
                words, start.cwd, environment, view, "", streams, _PATIENCE, name="make"
            ):
                text = os.fsdecode(os.pread(output.fileno(), 1 << 26, 0))
        values |= re.findall(rf"(?m)^{_GOAL} (\S+) (.*)", text)
        names = [name for name in names if name not in values][1:]
    return values


class Spelling:
    def __init__(self, make: Make, files: list[Makefile], ask: Callable[[list[str]], dict[str, str]]) -> None:
        """`files` are those that a person wrote, with the main one first."""
        self.make = make
        self.files = {file.path: file for file in files}
        self.headers = [header for file in files for header in file.headers]
        self._text = "\n".join(file.text for file in files)
        self._references = {found[0]: found[1] for found in REFERENCE.finditer(self._text)}
        self._assigned = [name for file in files for name in file.assignments]
        self.values = ask(list(dict.fromkeys((*self._assigned, *self._references.values()))))

    def expand(self, words: Iterable[str]) -> list[str]:
        """A word with a function in it stays as it is."""

        def value(found: re.Match[str]) -> str:
            name, old, new = found.groups()
            if name not in self.values or old is None:
                return self.values.get(name, found[0])
            start, _, end = (old if "%" in old else f"%{old}").partition("%")
            stems = re.compile(rf"(?<!\S){re.escape(start)}(\S*){re.escape(end)}(?!\S)")
            return stems.sub(
                lambda stem: (new if "%" in old else f"%{new}").replace("%", stem[1], 1), self.values[name]
            )

        expanded = REFERENCE.sub(value, " ".join(words))
        return [name.removeprefix("./") for name in expanded.split(" ") if name]

    @cached_property
    def _in_rules(self) -> dict[str, str]:
        """How the first lines of rules write each name that has a word to itself."""
        words = [word for header in self.headers for word in header.targets]
        words += (word for header in self.headers for word in header.prerequisites)
        return {names[0]: word for word in reversed(words) if len(names := self.expand([word])) == 1}

    @cached_property
    def rules_for(self) -> dict[frozenset[str], list[Header]]:
        """The first lines that name just these targets."""
        rules: dict[frozenset[str], list[Header]] = {}
        for header in self.headers:
            rules.setdefault(frozenset(self.expand(header.targets)), []).append(header)
        return rules

    @cached_property
    def rule_at(self) -> dict[tuple[str, int], Header]:
        """By the place where its recipe starts."""
        return {(header.file, header.recipe_line): header for header in self.headers}

    @cached_property
    def _folders(self) -> dict[str, str]:
        """The references that stand before a slash somewhere, by their values."""
        used = (word for word in reversed(self._references) if f"{word}/" in self._text)
        return {os.path.normpath(names[0]): word for word in used if len(names := self.expand([word])) == 1}

    @cached_property
    def _lists(self) -> dict[str, frozenset[str]]:
        words = sorted(
            [*self._references, *(f"$({name})" for name in self._assigned)], key=lambda word: ":" in word
        )
        words += (f"$({name}:.c=.o)" for name in self._assigned if self.values.get(name, "").endswith(".c"))
        return {word: names for word in words if len(names := frozenset(self.expand([word]))) > 1}

    @cached_property
    def _known(self) -> dict[str, str]:
        return {self.make.real[name]: name for name in reversed(self.make.survey.entries)}

    def name_of(self, path: str) -> str:
        """make takes two spellings of one path for two files, so one that it knows comes first."""
        name = self._known.get(path)
        if name and (name in self.make.rules or not name.startswith("/")):
            return name
        folder, real = self.make.survey.folder, self.make.real
        holders = (
            each for each in self._folders if below(path, real[each]) and below(folder, real[each]) is None
        )
        if holder := max(holders, key=lambda each: len(real[each]), default=None):
            return f"{holder}/{below(path, real[holder])}"
        return os.path.relpath(path, folder)

    def word(self, name: str) -> str:
        if name in self._in_rules:
            return self._in_rules[name]
        folder, last = os.path.split(name)
        return self.folder(folder) + escaped(last)

    def folder(self, name: str) -> str:
        """With its slash, or "" for make's own."""
        holders = (each for each in self._folders if f"{name}/".startswith(f"{each}/"))
        if holder := max(holders, key=len, default=None):
            return f"{self._folders[holder]}{escaped(name.removeprefix(holder))}/"
        return f"{escaped(name)}/" if name else ""

    def words(self, names: Iterable[str], harmless: Collection[str] = ()) -> list[str]:
        """As few as name them all. A variable may name `harmless` ones too."""
        left, words = set(names), []
        allowed = {*left, *harmless}
        lists = {word: listed for word, listed in self._lists.items() if listed <= allowed}
        while lists:
            best = max(lists, key=lambda word: (len(lists[word] & left), -len(lists[word])))
            if len(lists[best] & left) < 2:
                break
            words.append(best)
            left -= lists.pop(best)
        return words + [self.word(name) for name in sorted(left)]

    def are_set_at(self, header: Header, words: list[str]) -> bool:
        """make expands a rule's first line as it reads it, so its variables must be set by then."""
        file, names = self.files[header.file], {found[1] for found in REFERENCE.finditer(" ".join(words))}
        return all(file.assignments.get(name, 0) < header.end for name in names)
