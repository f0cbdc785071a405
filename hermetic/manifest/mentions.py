"""Finds, among a target's own files, the line that brought each violation in."""

import glob
import os
from collections.abc import Iterator
from functools import cache
from itertools import islice

from hermetic.graph import Graph, Target
from hermetic.report import Violation
from hermetic.reports.naming import NameIndex

_MOST_FILES = 2000  # for one target


def traced(graph: Graph, violations: list[Violation]) -> list[Violation]:
    index, read = NameIndex(), dict[str, list[str]]()
    for violation in violations:
        if not os.path.isabs(violation.path):
            read.setdefault(violation.target, []).append(os.path.join(graph.root, violation.path))

    @cache
    def files(name: str) -> list[str]:
        declared = _declared(graph.root, graph.targets[name]) if name in graph.targets else ()
        return [*islice(declared, _MOST_FILES), *read.get(name, ())]

    def trace(violation: Violation) -> Violation:
        path = os.path.join(graph.root, violation.path)
        named_in, line = index.find(path, files(violation.target)) or ("", 0)
        return violation._replace(named_in=named_in, line=line)

    return list(map(trace, violations))


def _declared(root: str, target: Target) -> Iterator[str]:
    yield from (os.path.join(root, path) for path in (target.item, target.recipe) if path)
    for pattern in target.inputs:
        for path in sorted(glob.iglob(pattern, root_dir=root, recursive=True)):
            yield (path := os.path.join(root, path))
            yield from (f"{folder}/{name}" for folder, _, names in os.walk(path) for name in sorted(names))
