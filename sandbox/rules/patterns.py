"""Path patterns: `*`, `?`, `[...]`, `**`, and a leading `!` to exclude.

A folder means all below it, and the last pattern that matches decides.
"""

import re
import sys
from collections.abc import Callable, Iterable
from fnmatch import translate
from functools import lru_cache
from itertools import takewhile

_WILD = re.compile(r"[*?[]")
_Verdict = tuple[int, bool]  # (rank, included); of those that match, the highest rank wins


def escape(path: str) -> str:
    """The pattern that matches just `path`."""
    pattern = _WILD.sub(r"[\g<0>]", path)
    return f"./{pattern}" if pattern.startswith("!") else pattern


def is_wild(pattern: str) -> bool:
    return _WILD.search(pattern) is not None


def problem(pattern: str) -> str | None:
    """Why `pattern` cannot name files in a workspace, if it cannot."""
    body = pattern.removeprefix("!")
    if not body or "\0" in body:
        return "is not a path"
    if body.startswith("/"):
        return "is absolute; write it relative to the workspace"
    if ".." in body.split("/"):
        return "holds '..'; write it relative to the workspace, and stay inside"
    return None


@lru_cache(maxsize=4096)
def _name_test(segment: str) -> Callable[[str], object]:
    return re.compile(translate(segment)).match if is_wild(segment) else segment.__eq__


class _Wildcard:
    """Matches a segment at a time, keeping the set of positions reached, so that `**` never backtracks."""

    def __init__(self, segments: list[str]) -> None:
        self._tests = [None if segment == "**" else _name_test(segment) for segment in segments]

    def _close(self, positions: set[int]) -> set[int]:
        for position, test in enumerate(self._tests):
            if test is None and position in positions:
                positions.add(position + 1)
        return positions

    def walk(self, names: list[str]) -> tuple[bool, bool]:
        """Whether it matches the path or a folder above it, and whether it could match further down."""
        positions = self._close({0})
        for name in names:
            if len(self._tests) in positions or not positions:
                break
            reached = set()
            for position in positions:
                test = self._tests[position]
                if test is None:
                    reached.add(position)
                elif test(name):
                    reached.add(position + 1)
            positions = self._close(reached)
        return len(self._tests) in positions, bool(positions)


class Patterns:
    """An ordered list of patterns, indexed so that a path meets only those that could match it."""

    def __init__(self, patterns: Iterable[str] = (), paths: Iterable[str] = ()) -> None:
        self._plain: dict[str, _Verdict] = {}
        self._anywhere: dict[str, _Verdict] = {}  # `**/name`, by name
        self._wild: dict[str, list[tuple[_Wildcard, _Verdict]]] = {}  # by the folder where they start
        self._on_the_way: set[str] = set()  # folders above something that is included
        for rank, pattern in enumerate(patterns):
            verdict = (rank, not pattern.startswith("!"))
            names = [name for name in pattern.removeprefix("!").split("/") if name not in ("", ".")]
            fixed = list(takewhile(lambda name: not is_wild(name), names))
            start = "/".join(fixed)
            if len(fixed) == len(names):
                self._plain[start] = verdict
            elif len(names) == 2 and names[0] == "**" and not is_wild(names[1]):
                self._anywhere[names[1]] = verdict
            else:
                self._wild.setdefault(start, []).append((_Wildcard(names[len(fixed) :]), verdict))
            if verdict[1]:
                self._lead_to(start)
        for path in paths:
            self.add(path)

    def add(self, path: str) -> None:
        """Include a plain path, whatever the patterns say of it."""
        self._plain[path] = (sys.maxsize, True)
        self._lead_to(path)

    def _lead_to(self, path: str) -> None:
        while path and (path := path.rpartition("/")[0]) not in self._on_the_way:
            self._on_the_way.add(path)

    def matches(self, path: str) -> bool:
        best, above = (-1, False), path
        while True:
            folder, _, name = above.rpartition("/")
            if above in self._plain:
                best = max(best, self._plain[above])
            if name in self._anywhere:
                best = max(best, self._anywhere[name])
            if above in self._wild:
                for wildcard, verdict in self._wild[above]:
                    if verdict > best and wildcard.walk(_names_below(path, above))[0]:
                        best = verdict
            if not above:
                return best[1]
            above = folder

    def may_hold(self, folder: str) -> bool:
        """False if nothing below `folder` can match, so that a search need not enter it."""
        if folder in self._on_the_way or any(included for _, included in self._anywhere.values()):
            return True
        above = folder
        while True:
            for wildcard, (_, included) in self._wild.get(above, ()):
                if included and wildcard.walk(_names_below(folder, above))[1]:
                    return True
            if not above:
                return self.matches(folder)
            above = above.rpartition("/")[0]


def _names_below(path: str, folder: str) -> list[str]:
    return [name for name in path[len(folder) :].split("/") if name]
