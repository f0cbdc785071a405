"""Depfiles: the Makefile fragments in which compilers list what they read."""

import os
import re

_CONTINUATION = re.compile(r"\\\r?\n")
_WORD = re.compile(r"(?:\\\\|\\ |[^ \t\r])+")
_ESCAPE = re.compile(r"(\\+)( |\Z)|\\([#:])|\$(\$)")


def prerequisites(data: bytes) -> list[str]:
    """Every path to the right of a rule's colon, once, spelled as the compiler spelled it."""
    found: dict[str, None] = {}
    for line in _CONTINUATION.sub(" ", os.fsdecode(data)).split("\n"):
        if line.startswith("#"):  # rustc notes the variables that it read in comments
            continue
        words = _WORD.findall(line)
        colon = next((index for index, word in enumerate(words) if word.endswith(":")), len(words))
        found.update((_ESCAPE.sub(_unescaped, word), None) for word in words[colon + 1 :] if word != "|")
    return list(found)


def _unescaped(escape: re.Match[str]) -> str:
    # Backslashes are doubled only in front of a space; anywhere else they stand for themselves.
    slashes, space, punctuation, dollar = escape.groups()
    return slashes[: len(slashes) // 2] + space if slashes else punctuation or dollar
