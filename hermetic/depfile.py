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
        words = [word for word in _WORD.findall(line, colon.end()) if word != "|"] if colon else []
        if "\\" in line or "$" in line:
            words = [_ESCAPE.sub(_unescaped, word) for word in words]
        found |= dict.fromkeys(words)
    return list(filter(None, found))


def _unescaped(escape: re.Match[str]) -> str:
    # Backslashes are doubled only in front of a space; anywhere else they stand for themselves.
    slashes, space, punctuation, dollar = escape.groups()
    return slashes[: len(slashes) // 2] + space if slashes else punctuation or dollar
