"""Path patterns: `*`, `?`, `[...]`, `**`, and a leading `!` to exclude.

A folder means all below it, and the last pattern that matches decides.
"""

import re
import sys
from collections.abc import Callable, Iterable
from fnmatch import translate
from functools import lru_cache

_WILD = re.compile(r"[*?[]")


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
    """An ordered list of patterns. Plain paths cost one lookup each, however many there are."""

    def __init__(self, patterns: Iterable[str] = (), paths: Iterable[str] = ()) -> None:
        # A verdict is (rank, included); the highest rank among the matches wins.
        self._plain: dict[str, tuple[int, bool]] = {}
        self._wild: list[tuple[_Wildcard, tuple[int, bool]]] = []
        self._above_plain: set[str] = set()
        for rank, pattern in enumerate(patterns):
            verdict = (rank, not pattern.startswith("!"))
            segments = [part for part in pattern.removeprefix("!").split("/") if part not in ("", ".")]
            if is_wild(pattern):
                self._wild.append((_Wildcard(segments), verdict))
            else:
                self._add_plain("/".join(segments), verdict)
        for path in paths:
            self.add(path)

    def add(self, path: str) -> None:
        """Include a plain path, whatever the patterns say of it."""
        self._add_plain(path, (sys.maxsize, True))

    def _add_plain(self, path: str, verdict: tuple[int, bool]) -> None:
        self._plain[path] = verdict
        while verdict[1] and path:
            path = path.rpartition("/")[0]
            if path in self._above_plain:
                break
            self._above_plain.add(path)

    def matches(self, path: str) -> bool:
        best = (-1, False)
        above = path
        while True:
            best = max(best, self._plain.get(above, best))
            if not above:
                break
            above = above.rpartition("/")[0]
        for wildcard, verdict in self._wild:
            if verdict > best and wildcard.walk(path.split("/") if path else [])[0]:
                best = verdict
        return best[1]

    def may_hold(self, folder: str) -> bool:
        """False if nothing below `folder` can match, so that a search need not enter it."""
        if folder in self._above_plain or self.matches(folder):
            return True
        names = folder.split("/") if folder else []
        return any(included and wildcard.walk(names)[1] for wildcard, (_, included) in self._wild)
