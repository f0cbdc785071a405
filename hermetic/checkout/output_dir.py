"""Copy the requested targets' outputs to the base profile's `output-dir`."""

import os
from collections.abc import Iterator

from hermetic.checkout.files import Files, Output, make_folder
from hermetic.checkout.ledger import BESIDE_LINKS, Ledger, Placed, signature
from hermetic.errors import HermeticError
from hermetic.graph import Graph
from hermetic.probe import digest_of
from hermetic.report import Report, TargetResult
from hermetic.store import memo
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from hermetic.store.trees import Entry
from paths import FOLDER, below, join


def write(graph: Graph, output_dir: str, report: Report, store: Store) -> None:
    folder = below(output_dir, graph.root) or ""
    results = list(_requested(graph, report))
    built, copies = {result.name for result in results}, _merge(results, report, store)
    ledger = _ledger(graph, store, folder)
    unwanted = [
        path
        for path, placed in ledger.placed.items()
        if path not in copies and (placed.owner in built or placed.owner not in graph.targets)
    ]
    try:
        make_folder(graph.root, folder, store.probe)
        for path in Files(ledger, report.warnings).update(copies, unwanted):
            if copies[path].entry.kind == FOLDER:
                make_folder(ledger.root, path, store.probe)  # raises, as none of its files can be copied
            problem = f"{join(folder, path)} is not as hermetic left it, so it was not replaced"
            report.warnings.append(f"{problem}; move it away to have the output of {copies[path].owner}")
    except OSError as error:
        problem = f"cannot copy to the output-dir: {error.filename}: {error.strerror}"
        if os.access(graph.root, os.W_OK):
            raise HermeticError(f"{problem}; make way there, or choose another output-dir") from None
        report.warnings.append(problem)  # a read-only checkout is still built
        store.probe.steady = False


def _ledger(graph: Graph, store: Store, folder: str) -> Ledger:
    real = join(graph.root, folder)
    ledger = Ledger(real, f"{graph.root}/{BESIDE_LINKS}/{digest_of(os.fsencode(folder))}", store.probe)
    if not ledger.placed:  # the first release listed its copies in a memo
        listed = memo.load(memo.path_of(store.root, f"copies/{digest_of(os.fsencode(real))}")) or {}
        for path, (target, *fields) in listed.items():
            ledger.note(path, Placed(signature(Entry(*fields)), target))
    return ledger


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


def _merge(results: list[TargetResult], report: Report, store: Store) -> dict[str, Output]:
    copies: dict[str, Output] = {}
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
            first = copies.setdefault(path, Output(result.name, entry, f"{source}/{path}"))
            if first.entry != entry:
                clash = f"{first.owner} and {result.name} both produce {path}"
                report.warnings.append(f"{clash}; the output-dir has that of {first.owner}")
    return copies
