"""Depfiles: the Makefile fragments in which compilers list what they read."""

import os
import re

_CONTINUATION = re.compile(r"\\\r?\n")
_COLON = re.compile(r":(?!\S)")
_WORD = re.compile(r"(?:[^ \t\r\\]+|\\[\\ \t]?)+")
_ESCAPE = re.compile(r"(?<!\\)(\\++)([ \t]|\Z)|\\([#:])|\$(\$)")


def prerequisites(data: bytes) -> list[str]:
    """Every path to the right of a rule's colon, once, spelled as the compiler spelled it."""
    found: dict[str, None] = {}
    for line in _CONTINUATION.sub(" ", os.fsdecode(data)).split("\n"):
        if line.startswith("#"):  # rustc notes the variables that it read in comments
            continue
        # A compiler's colon has a space after it, and any before that is part of a name.
        colon = _COLON.search(line) or re.search(":", line)
        rest = line[colon.end() :] if colon else ""
        if "\\" in rest or "$" in rest or not rest.isprintable():
            words = [_ESCAPE.sub(_unescaped, word) for word in _WORD.findall(rest)]
        else:
            words = rest.split(" ")
        found |= dict.fromkeys(words)
    found.pop("|", None)
    return list(filter(None, found))


def _unescaped(escape: re.Match[str]) -> str:
    # Backslashes are doubled only in front of a space; anywhere else they stand for themselves.
    slashes, space, punctuation, dollar = escape.groups()
    return slashes[: len(slashes) // 2] + space if slashes else punctuation or dollar


# What each compiler starts a continued line with. Both break a line before a word that would pass one column.
LAYOUTS = {"gcc": " ", "clang": "   ", "unbroken": ""}
_LAST_COLUMN = 72


def escaped(path: str) -> str:
    return path.replace("$", "$$").replace("#", "\\#").replace(" ", "\\ ")


def laid_out(text: str, layout: str) -> str:
    """The same rules, with their lines broken as that compiler breaks them."""
    rules = []
    for rule in _CONTINUATION.sub(" ", text).split("\n"):
        first, *words = _WORD.findall(rule) or [""]
        pieces, column, indent = [first], len(first), LAYOUTS[layout]
        for word in words:
            if indent and column + len(word) > _LAST_COLUMN:
                pieces.append(f" \\\n{indent[:2]}{word}")
                column = len(indent) + len(word)  # clang counts one column more than it writes
            else:
                pieces.append(f" {word}")
                column += 1 + len(word)
        rules.append("".join(pieces))
    return "\n".join(rules)
