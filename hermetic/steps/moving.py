"""Spells paths and commands as they would be in a checkout at another path.

Nothing here is proof that a result may move. Only a rerun at another path is, and it uses this very spelling.
"""

import os
import re
from collections.abc import Mapping, Sequence

from hermetic import depfile
from hermetic.steps import facts

# The results that any checkout may use are stored as if they had been built below this.
NEUTRAL = "/hermetic-checkout-5d0c7be1f49a4c2e"

_NAME = r"\w.+~-"
# A shell or a compiler's flag may trip over these. A rerun can show that a command does not.
AWKWARD = " =,'#$%&()é"
_PLAIN = re.compile(r"[\w/.+@-]*", re.ASCII)
_NO_WORSE = re.compile(rf"[\w/.+@{AWKWARD}-]*")


def placed(tops: Sequence[str], base: str) -> list[str]:
    """Where a project's folders are once it has moved to `base`. They keep their places among themselves."""
    common = os.path.commonpath(tops)
    return [os.path.normpath(f"{base}/{os.path.relpath(top, common)}") for top in tops]


class Move:
    def __init__(self, old: Sequence[str], new: Sequence[str]) -> None:
        self.places = dict(zip(old, new, strict=True))
        self.is_awkward = not _PLAIN.fullmatch("".join((*old, *new)))
        self.is_untried = not _NO_WORSE.fullmatch("".join((*old, *new)))
        # A folder's path, where it is neither the end of a longer path nor the start of another name.
        folders = "|".join(map(re.escape, sorted(old, key=len, reverse=True)))
        self._mention = re.compile(rf"(?<![/)}}{_NAME}])(-[A-Za-z]+|file://|)({folders})(?![@{_NAME}])")

    def back(self) -> "Move":
        return Move([*self.places.values()], [*self.places])

    def path(self, path: str) -> str:
        for old, new in self.places.items():
            if path.startswith(old) and path[len(old) : len(old) + 1] in ("", "/"):
                return new + path[len(old) :]
        return path

    def text(self, text: str) -> str:
        if any(old in text for old in self.places):
            return self._mention.sub(lambda found: found[1] + self.places[found[2]], text)
        return text

    def data(self, data: bytes) -> bytes:
        return os.fsencode(self.text(os.fsdecode(data)))

    def words(self, words: Sequence[str]) -> tuple[str, ...]:
        return tuple(map(self.text, words))

    def environment(self, environment: Mapping[str, str], cwd: str) -> dict[str, str]:
        return {name: self.text(value) for name, value in environment.items()} | {"PWD": self.path(cwd)}

    def facts(self, known: Mapping[str, str]) -> dict[str, str]:
        return {key.removesuffix(path := facts.path_of(key)) + self.path(path): known[key] for key in known}

    def depfile(self, data: bytes, layout: str) -> bytes:
        escaped = Move(*([*map(depfile.escaped, side)] for side in (self.places, self.places.values())))
        return os.fsencode(depfile.laid_out(escaped.text(os.fsdecode(data)), layout))
