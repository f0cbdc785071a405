"""Path patterns: `*`, `?`, `[...]`, `**`, and a leading `!` to exclude.

A folder means all below it, and the last pattern that matches decides.
"""

import re
import sys
from collections.abc import Callable, Iterable
from fnmatch import translate
from functools import lru_cache
from itertools import takewhile
from operator import methodcaller

_WILD = re.compile(r"[*?[]")
_Verdict = tuple[int, bool]  # (rank, included); of those that match, the highest rank wins
_NO_MATCH: _Verdict = (-1, False)
_MOST_FOLDERS = 10_000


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
    if not is_wild(segment):
        return segment.__eq__
    if not is_wild(rest := segment.removesuffix("*")):  # these two are the commonest, and slow to compile
        return methodcaller("startswith", rest)
    if not is_wild(rest := segment.removeprefix("*")):
        return methodcaller("endswith", rest)
    return re.compile(translate(segment)).match


class _Wildcard:
    """Matches a segment at a time, keeping the set of positions reached, so that `**` never backtracks."""

    def __init__(self, segments: list[str]) -> None:
        self._tests = [None if segment == "**" else _name_test(segment) for segment in segments]
        self.start, self.end = self._close({0}), len(segments)

    def _close(self, positions: set[int]) -> set[int]:
        for position, test in enumerate(self._tests):
            if test is None and position in positions:
                positions.add(position + 1)
        return positions

    def step(self, positions: set[int], name: str) -> set[int]:
        """The positions after one more name. Once it has matched, so does all below."""
        if self.end in positions:
            return positions
        reached = set()
        for position in positions:
            test = self._tests[position]
            if test is None:
                reached.add(position)
            elif test(name):
                reached.add(position + 1)
        return self._close(reached)


# The verdict on a path, and the wildcards that could still match below it, each with its positions.
_Folder = tuple[_Verdict, tuple[tuple[_Wildcard, set[int], _Verdict], ...]]


class Patterns:
    """An ordered list of patterns, indexed so that a path meets only those that could match it."""

    def __init__(self, patterns: Iterable[str] = (), paths: Iterable[str] = ()) -> None:
        self._plain: dict[str, _Verdict] = {}
        self._anywhere: dict[str, _Verdict] = {}  # `**/name`, by name
        self._wild: dict[str, list[tuple[_Wildcard, _Verdict]]] = {}  # by the folder where they start
        self._on_the_way: set[str] = set()  # folders above something that is included
        self._folders: dict[str, _Folder] = {}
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
        self._folders = {}

    def _lead_to(self, path: str) -> None:
        while path and (path := path.rpartition("/")[0]) not in self._on_the_way:
            self._on_the_way.add(path)

    def matches(self, path: str) -> bool:
        return self._judge(path)[0][1]

    def may_hold(self, folder: str) -> bool:
        """False if nothing below `folder` can match, so that a search need not enter it."""
        if folder in self._on_the_way or any(included for _, included in self._anywhere.values()):
            return True
        best, live = self._judge(folder)
        return best[1] or any(included for _, _, (_, included) in live)

    def _judge(self, path: str) -> _Folder:
        """Paths come in runs from one folder, so what is known of the folders above is kept."""
        if not self._folders or len(self._folders) > _MOST_FOLDERS:
            self._folders = {"": self._step("", (_NO_MATCH, ()))}
        folders, unknown, above = self._folders, [], path.rpartition("/")[0]
        while above not in folders:
            unknown.append(above)
            above = above.rpartition("/")[0]
        known = folders[above]
        for folder in reversed(unknown):
            folders[folder] = known = self._step(folder, known)
        return self._step(path, known) if path else known

    def _step(self, path: str, parent: _Folder) -> _Folder:
        best, live = parent
        name = path.rpartition("/")[2]
        if path in self._plain:
            best = max(best, self._plain[path])
        if name in self._anywhere:
            best = max(best, self._anywhere[name])
        if live or path in self._wild:
            live = (
                *((each, reached, verdict) for each, at, verdict in live if (reached := each.step(at, name))),
                *((each, each.start, verdict) for each, verdict in self._wild.get(path, ())),
            )
            best = max([best, *(verdict for each, at, verdict in live if each.end in at)])
        return best, live
