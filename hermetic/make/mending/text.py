"""A makefile as text: where its rules stand, and how to add to it.

Only make knows what the text means. This reading is a guess, which is why each change is proved.
"""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from hermetic.steps import facts

END = -1  # the offset of whole lines that go at the end of the file

_WIDTH = 100
_LINE = re.compile(r"(?:\\\r?\n|[^\n])*\n?")  # with its continuations
_DIRECTIVE = re.compile(r"\s*(?:(?:export|override) +)*(ifn?eq|ifn?def|else|endif|define|endef)(?![^\s(])")
_ASSIGNMENT = re.compile(r"(?m)^ *(?:(?:export|override) +)*([\w.-]+)[ \t]*[:+?!]*=")


class Insertion(NamedTuple):
    file: str
    offset: int
    text: str


@dataclass
class Header:
    """The line that starts a rule."""

    file: str
    line: int
    targets: list[str]
    prerequisites: list[str]
    end: int  # the offset after its last normal prerequisite
    body: int  # the offset of the next line
    is_conditional: bool
    recipe_line: int = 0
    recipe: tuple[int, int] = (0, 0)  # the offsets of its lines that start with a tab


class Makefile:
    def __init__(self, path: str) -> None:
        self.path = path
        self.text = os.fsdecode(facts.start_of(path, 1 << 26))
        self.newline = "\r\n" if "\r\n" in self.text else "\n"

    @cached_property
    def assignments(self) -> dict[str, int]:
        """The offset at which each variable is last set."""
        return {found[1]: found.start() for found in _ASSIGNMENT.finditer(self.text)}

    def line_at(self, offset: int) -> int:
        return self.text.count("\n", 0, offset) + 1

    @cached_property
    def headers(self) -> list[Header]:
        headers, last = list[Header](), None
        number, conditions, definitions = 1, 0, 0
        for found in _LINE.finditer(self.text):
            line, directive = found[0], _DIRECTIVE.match(found[0])
            if last and line.startswith("\t"):
                last.recipe_line = last.recipe_line or number
                last.recipe = last.recipe[0] or found.start(), found.end()
            elif directive:
                conditions += directive[1].startswith("if") - (directive[1] == "endif")
                definitions += (directive[1] == "define") - (directive[1] == "endef")
            elif not definitions and line.strip()[:1] not in ("", "#"):
                last = self._header(line, found.start(), number, conditions > 0)
                headers += [last] if last else []
            number += line.count("\n")
        return headers

    def _header(self, line: str, offset: int, number: int, is_conditional: bool) -> Header | None:
        masked = _masked(line)
        rule = re.match(r"([^:=#;]+?)&?::?([^=#;|]*)(\|[^#;]*)?(?:(;)|#|\Z)", masked)
        if not rule:
            return None

        def words(group: int) -> list[str]:
            spans = (each.span() for each in re.compile(r"\S+").finditer(masked, *rule.span(group)))
            return [line[start:end] for start, end in spans]

        end = offset + rule.start(2) + len(rule[2].rstrip())
        body, recipe_line = offset + len(line), number * bool(rule[4])
        return (
            Header(self.path, number, words(1), words(2), end, body, is_conditional, recipe_line)
            if words(1)
            else None
        )

    def extension(self, header: Header, words: list[str]) -> Insertion:
        """Adds prerequisites to a rule's first line."""
        column = header.end - self.text.rfind("\n", 0, header.end) - 1
        return Insertion(self.path, header.end, wrapped(words, column))

    def amended(self, insertions: Iterable[Insertion]) -> str:
        text, own = self.text, list(dict.fromkeys(each for each in insertions if each.file == self.path))
        for _, offset, added in sorted(own, key=lambda each: each.offset)[::-1]:
            if offset != END:
                text = text[:offset] + added.replace("\n", self.newline) + text[offset:]
        if lines := "".join(each.text for each in own if each.offset == END):
            ends = len(text) - len(text.rstrip("\r\n"))
            gap = "\n" * max(2 - text.count("\n", len(text) - ends), 0)
            text += (gap + lines.replace("\n#", "\n\n#")).replace("\n", self.newline)
        return text


def wrapped(words: list[str], column: int) -> str:
    """Each word after a space, or on a continuation line if it would not fit."""
    text = ""
    for word in words:
        fits = column < 0 or column + 1 + len(word) <= _WIDTH
        text += f" {word}" if fits else f" \\\n\t{word}"
        column = (column + 1 if fits else 8) + len(word)
    return text


def _masked(line: str) -> str:
    """As long as `line`, with a letter for each character that is escaped or inside a reference."""

    def characters() -> Iterator[str]:
        depth, previous = 0, ""
        for each in re.sub(r"\\\r?\n", lambda found: " " * len(found[0]), line):
            opens = each in "({" and bool(depth or previous == "$")
            yield "x" if depth or previous == "\\" else each
            depth, previous = depth + opens - bool(depth and each in ")}"), each

    return "".join(characters())
