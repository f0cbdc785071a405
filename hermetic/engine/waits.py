"""Finds dependency cycles among `need` calls, by keeping a graph of which target waits for which."""

from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager

from hermetic.engine.resolution import NeedError


class WaitGraph:
    def __init__(self) -> None:
        self._waits: dict[str, Counter[str]] = {}
        self._undeclared = 0  # declared edges were checked when the graph was loaded

    @contextmanager
    def waiting(self, waiter: str, names: list[str], declared: bool) -> Iterator[None]:
        if (self._undeclared or not declared) and (path := self._path(names, waiter)):
            raise NeedError(f"dependency cycle: {' -> '.join([waiter, *path])}", failed=True)
        waits = self._waits.setdefault(waiter, Counter())
        waits.update(names)
        self._undeclared += not declared
        try:
            yield
        finally:
            self._undeclared -= not declared
            waits -= Counter(names)

    def _path(self, starts: list[str], goal: str) -> list[str]:
        came_from: dict[str, str | None] = dict.fromkeys(starts)
        pending = list(starts)
        while pending and goal not in came_from:
            name = pending.pop()
            for dep in self._waits.get(name, ()):
                if dep not in came_from:
                    came_from[dep] = name
                    pending.append(dep)
        path = [goal] if goal in came_from else []
        while path and (previous := came_from[path[-1]]) is not None:
            path.append(previous)
        return path[::-1]
