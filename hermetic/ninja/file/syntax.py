"""Ninja's lexical layer: logical lines, words, and text with variables in it."""

import os
import re
from collections.abc import Iterator

# Literal text at the even places, names of variables at the odd ones.
Template = list[str]

_ESCAPE = re.compile(r"\$(?:([$ :])|\{([\w.-]+)\}|([\w-]+)|(\n)|)", re.ASCII)
_WORD = re.compile(r"(?:\$\n)*+((?:[^$ :|]++|\$.)++|\|[|@]?|:)?", re.DOTALL)


class NinjaError(Exception):
    """A fault in the text. Whoever catches it adds the file and the line."""


def canonical(path: str) -> str:
    path = os.path.normpath(path)
    return path[1:] if path.startswith("//") else path


def escaped(path: str) -> str:
    """As it is written in a build statement."""
    return path.replace("$", "$$").replace(" ", "$ ").replace(":", "$:")


def logical_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line that says something, with its number. A continued line keeps its `$` and newline.

    Blank lines are dropped. Ninja lets one end a block, but only to refuse the indented line after it.
    """
    pieces: list[str] = []
    for number, line in enumerate(f"{text}\n".split("\n"), 1):
        if pieces:
            line = line.lstrip(" ")
        elif line.lstrip()[:1] in ("", "#"):
            continue
        pieces.append(line)
        if line[-1:] != "$" or (len(line) - len(line.rstrip("$"))) % 2 == 0:
            yield number + 1 - len(pieces), "\n".join(pieces)
            pieces.clear()


def words(text: str) -> list[str]:
    """The paths of a statement, still escaped, and the separators `:`, `|`, `||` and `|@`."""
    if "$" not in text and "|" not in text:
        return [*filter(None, text.replace(":", " : ").split(" "))]
    return [word for word in _WORD.findall(text) if word]


def template(text: str) -> Template:
    if "$" not in text:
        return [text]
    parts: Template = []
    literal: list[str] = []
    end = 0
    for escape in _ESCAPE.finditer(text):
        character, braced, bare, newline = escape.groups()
        literal.append(text[end : escape.start()])
        end = escape.end()
        if character:
            literal.append(character)
        elif braced or bare:
            parts += "".join(literal), braced or bare
            literal.clear()
        elif not newline:
            raise NinjaError(f"bad escape {text[end - 1 : end + 1]!r}; write a literal $ as $$")
    return [*parts, "".join(literal) + text[end:]]
