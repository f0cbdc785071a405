"""Copy the requested targets' outputs to the base profile's `output-dir`."""

import os
from collections.abc import Iterator
from typing import NamedTuple

from hermetic.checkout import files
from hermetic.errors import HermeticError
from hermetic.graph import Graph
from hermetic.probe import digest_of
from hermetic.report import Report, TargetResult
from hermetic.store import memo
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from hermetic.store.trees import Entry
from sandbox import FOLDER, below


class _Copy(NamedTuple):
    target: str
    entry: Entry
    source: str


def write(graph: Graph, report: Report, store: Store) -> None:
    folder = graph.output_dir
    assert folder
    results = list(_requested(graph, report))
    try:
        files.make_folder(graph.root, below(folder, graph.root) or "")
        _update(graph, store, folder, {result.name for result in results}, _merge(results, report, store))
    except OSError as error:
        problem = f"cannot copy to the output-dir: {error.filename2 or error.filename}: {error.strerror}"
        if os.access(graph.root, os.W_OK):
            raise HermeticError(f"{problem}; make way there, or choose another output-dir") from None
        report.warnings.append(problem)  # a read-only checkout is still built
        store.probe.steady = False


def _requested(graph: Graph, report: Report) -> Iterator[TargetResult]:
    """An alias stands for its dependencies."""
    results = {result.name: result for result in report.targets}
    pending = report.requested[::-1]
    while pending:
        if result := results.pop(pending.pop(), None):
            target = graph.targets[result.name]
            if target.command or target.union:
                yield result
            else:
                pending += reversed(target.deps)


def _merge(results: list[TargetResult], report: Report, store: Store) -> dict[str, _Copy]:
    copies: dict[str, _Copy] = {}
    for result in results:
        if result.tree is None:
            continue
        source = result.path or Folders(store).materialise(result.tree)
        if source is None:
            report.warnings.append(f"{result.name} was not copied to the output-dir; build it by name")
            continue
        for path, entry in (store.tree(result.tree) or {}).items():
            parent = os.path.dirname(path)
            if parent and (parent not in copies or copies[parent].entry.kind != FOLDER):
                continue
            first = copies.setdefault(path, _Copy(result.name, entry, f"{source}/{path}"))
            if first.entry != entry:
                clash = f"{first.target} and {result.name} both produce {path}"
                report.warnings.append(f"{clash}; the output-dir has that of {first.target}")
    return copies


def _update(graph: Graph, store: Store, folder: str, built: set[str], copies: dict[str, _Copy]) -> None:
    """A memo of earlier copies tells which to take away. Without it they only stay."""
    probe, name = store.probe, f"copies/{digest_of(os.fsencode(folder))}"
    before = memo.load(memo.path_of(store.root, name)) or {}
    after = {path: (copy.target, *copy.entry) for path, copy in copies.items()}
    for path, (target, *fields) in sorted(before.items(), reverse=True):
        entry = Entry(*fields)
        if path in copies and copies[path].entry.kind == entry.kind:
            continue
        if target in graph.targets and target not in built and path not in copies:
            after[path] = before[path]
        elif files.holds(probe, folder, path, entry):
            files.remove(probe, folder, path)
    if after != before and store.writable:
        store.remember(name, after)
    for path, copy in copies.items():
        files.put(probe, folder, path, copy.entry, copy.source)
