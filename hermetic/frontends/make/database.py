"""What make knows of its makefiles. A dry run prints it, so nothing here parses a makefile."""

import os
import re
from collections import defaultdict
from collections.abc import Container, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property

from hermetic import dry_run

_MARK = "hermetic-line:"
# The mark goes before each recipe line. `-c :` disarms the lines that a dry run would still run.
_DISARM = f"%: override private .SHELLFLAGS = $(info {_MARK}$@$(if $%,($%)))-c :"
_DRY_RUN = ("--dry-run", "--print-data-base", "--keep-going", "--always-make", "--eval", _DISARM)
_PARALLEL = re.compile(r" (?:-j\d*|--jobserver-\S+)")
_VARIABLE = re.compile(r"(?m)^# (makefile|command line|environment|default|'override').*\n(\S+) (:?)= (.*)")
_RECIPE = re.compile(r"#  recipe to execute \((?:from '(.*)', line (\d+)|built-in)\):")
_RULE = re.compile(r"(.+?)::?(?: (.*))?")


@dataclass(slots=True)
class Entry:
    """A file or a phony name. Names are spelled as in the makefiles."""

    prerequisites: list[str] = field(default_factory=list)  # one that is named twice is here twice
    order_only: list[str] = field(default_factory=list)
    also_makes: list[str] = field(default_factory=list)
    phony: bool = False
    wanted: bool = False  # the goals lead to it
    recipe: str | None = None  # not expanded
    file: str = ""  # with `line`, where the recipe starts; empty for a built-in one
    line: int = 0
    commands: list[str] = field(default_factory=list)  # the recipe's lines, as the dry run expanded them


@dataclass
class Database:
    command: dry_run.Command  # the dry run
    entries: dict[str, Entry]
    variables: dict[str, str]  # those that were set with = are not expanded
    defined: set[str]  # the variables that a makefile or the command line sets
    own_flags: list[str]  # the targets that have a .SHELLFLAGS of their own

    @cached_property
    def folder(self) -> str:
        return self.variables.get("CURDIR") or self.command[1]

    @cached_property
    def makefiles(self) -> list[str]:
        """The main one comes first."""
        return list(_names(self.variables.get("MAKEFILE_LIST", ""), self.entries))

    @cached_property
    def exported(self) -> set[str]:
        """The variables that may be meant for recipes. make does not print which ones `export` names."""
        lines = (
            found for text in self._texts.values() for found in re.findall(r"(?m)^ *export +([\w ]+)", text)
        )
        return self.defined.union(*map(str.split, lines))

    @cached_property
    def _texts(self) -> dict[str, str]:
        """The makefiles, but for the depfiles among them."""
        texts = {}
        for name in self.makefiles:
            if not name.endswith((".d", ".Po", ".Plo")):
                with suppress(OSError), open(os.path.join(self.folder, name), errors="replace") as file:
                    texts[name] = file.read()
        return texts

    @cached_property
    def makes_folders_on_reading(self) -> bool:
        return any(re.search(r"(?:shell|!=) .*mkdir", text) for text in self._texts.values())

    def place(self, name: str) -> tuple[str, int]:
        """The absolute file and the line of a target's recipe, or if that is built in, of its name."""
        entry = self.entries[name]
        file, line = (entry.file, entry.line) if entry.line else self._mention(name)
        return os.path.normpath(os.path.join(self.folder, file)), line

    def _mention(self, name: str) -> tuple[str, int]:
        word = rf"(?<![^\s=:]){re.escape(name)}(?![^\s:\\])"
        for pattern in (rf"(?m)^(?!\t)[^#:=\n]*{word}[^#=\n]*:", rf"(?m)^[^#\n]*{word}"):
            for file, text in self._texts.items():
                if name in text and (found := re.search(pattern, text)):
                    return file, text.count("\n", 0, found.start()) + 1
        user = next(
            (each for each in self.entries.values() if each.line and name in each.prerequisites), None
        )
        return (user.file, user.line) if user else (next(iter(self.makefiles), ""), 1)

    @property
    def shell(self) -> str:
        return self.variables.get("SHELL", "/bin/sh")

    @property
    def goals(self) -> list[str]:
        return (self.variables.get("MAKECMDGOALS") or self.variables.get(".DEFAULT_GOAL", "")).split()

    def again(self) -> "Database":
        (program, *arguments), cwd, env, _ = self.command
        return survey(program, tuple(arguments[len(_DRY_RUN) :]), cwd, env)


def survey(program: str, arguments: tuple[str, ...], cwd: str, env: Mapping[str, str]) -> Database:
    """Ask a make that would be started like this. `env` is what differs from the caller's environment."""
    env = {**env, "LANGUAGE": "C", "MAKEFLAGS": _PARALLEL.sub("", env.get("MAKEFLAGS", ""))}
    words = (program, *_DRY_RUN, *arguments)
    status, output = dry_run.output_of(words, cwd, env)
    listed, _, text = os.fsdecode(output).rpartition("\n# Make data base")
    if status:  # a recipe that cannot be expanded yet may have ended it early; --touch expands none
        text = os.fsdecode(dry_run.output_of((program, "--touch", *words[1:]), cwd, env)[1])
    head, _, files = text.rpartition("\n# Files\n")
    entries = _entries(files)
    for name, line in _commands(listed.rpartition("# GNU Make ")[0]):
        if name in entries:
            entries[name].commands.append(line)
    found = _VARIABLE.findall(head)
    return Database(
        (words, cwd, env, dry_run.digest(output)),
        entries,
        {name: value.replace("$$", "$") if simple else value for _, name, simple, value in found},
        {name for origin, name, _, _ in found if origin not in ("environment", "default")},
        re.findall(r"(?m)^(.+): \.SHELLFLAGS [+:]?= ", files),
    )


def _commands(listed: str) -> Iterator[tuple[str, str]]:
    for piece in f"\n{listed}".split(f"\n{_MARK}")[1:]:
        name, _, line = piece.partition("\n")
        if line.strip():  # `$(shell)` and an empty line leave a mark with nothing after it
            yield name, line.rstrip("\n")


def _entries(text: str) -> dict[str, Entry]:
    """Each is a rule's first line, comments that start with two spaces, and then the recipe."""
    entries: dict[str, Entry] = defaultdict(Entry)
    lists, groups = [], []
    entry, header, in_recipe = Entry(), "", False
    for line in text.split("\n"):
        if in_recipe and line:
            entry.recipe = f"{entry.recipe or ''}{line}\n"
        elif not line.startswith("#"):
            header, in_recipe = line, False
        elif line.startswith("#  "):
            if rule := _RULE.fullmatch(header):
                entry, header = entries[rule[1]], ""
                lists.append((entry, rule[2] or ""))
            if recipe := _RECIPE.fullmatch(line):
                in_recipe = True
                if not entry.line:
                    entry.file, entry.line = recipe[1] or "", int(recipe[2] or 0)
            elif line.startswith("#  Also makes:"):
                groups.append((entry, line.partition(":")[2]))
            entry.phony |= line.startswith("#  Phony target")
            entry.wanted |= line == "#  File has been updated."
    for entry, listed in lists:
        normal, _, order_only = f" {listed}".partition(" | ")
        entry.prerequisites += _names(normal, entries)
        entry.order_only += _names(order_only, entries)
    for entry, listed in groups:
        entry.also_makes += _names(listed, entries)
    return dict(entries)


def _names(listed: str, known: Container[str]) -> Iterator[str]:
    """make does not escape a space in a name, so words that are no name are joined until they are one."""
    words, start = listed.split(), 0
    while start < len(words):
        ends = range(start + 1, min(start + 8, len(words)) + 1)
        end = next((end for end in ends if " ".join(words[start:end]) in known), start + 1)
        yield " ".join(words[start:end])
        start = end
