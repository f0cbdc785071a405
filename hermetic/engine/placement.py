"""Put an imported build's outputs where its own tool would have put them.

It happens once, after the last run, so that the project stands still while steps observe it.
"""

import os
from collections.abc import Mapping

from hermetic.engine.in_place import InPlaceSteps
from hermetic.engine.ledger import signature
from hermetic.engine.session import Session
from hermetic.errors import UsageError
from hermetic.probe import Probe, digest_of
from hermetic.store import folders
from hermetic.store.trees import Entry
from sandbox import scratch
from sandbox.disk import FILE, FOLDER, LINK, below, join, kind_of
from sandbox.patterns import Patterns


def write_artefacts(root: str, artefacts: Mapping[str, bytes], probe: Probe) -> None:
    for path, content in artefacts.items():
        real = probe.realpath(join(root, path))
        if below(real, root) is None:
            raise UsageError(f"{join(root, path)} leads out of the project through a link; remove the link")
        if kind_of(probe.lstat(real)) != FILE or probe.digest(real) != digest_of(content):
            _make_folders(os.path.dirname(real), probe)
            with open(real, "wb") as file:
                file.write(content)
            _wrote(probe, real, digest_of(content))


def _make_folders(folder: str, probe: Probe) -> None:
    if kind_of(probe.lstat(folder)) != FOLDER:
        _make_folders(os.path.dirname(folder), probe)
        os.makedirs(folder, exist_ok=True)
        _wrote(probe, folder)


def _wrote(probe: Probe, real: str, digest: str | None = None) -> None:
    probe.wrote(real, digest)
    if os.path.dirname(real) in probe.listings:
        probe.steady = False  # the notes are of the listing as it was


def place(session: Session, steps: InPlaceSteps, trees: Mapping[str, str]) -> None:
    """`trees` holds the tree of each step that succeeded. A later step's file wins."""
    root, probe, ledger = session.graph.root, session.probe, steps.ledger
    wanted: dict[str, tuple[str, Entry]] = {}
    owned = Patterns()
    for name in steps.order:
        if name in trees and (step := session.graph.targets[name].in_place):
            wanted |= {
                path: (trees[name], entry) for path, entry in (session.store.tree(trees[name]) or {}).items()
            }
            for path in (*step.folders, *step.outputs):
                owned.add(path)

    changes: dict[str, tuple[str, Entry]] = {}
    real_folders = {""}  # nothing is written through a link, or over a source
    for path, (tree, entry) in sorted(wanted.items()):
        found, declared = ledger.on_disk(path), steps.products.claimant(path) is not None
        if path.rpartition("/")[0] not in real_folders:
            continue
        if found != signature(entry) or (
            entry.kind == FILE and _mode_differs(probe, join(root, path), entry)
        ):
            is_free = (found is None or path in ledger.placed) and not session.project.ignored.matches(path)
            if not (declared or is_free or (found is None and steps.products.is_scaffold(path))):
                continue
            changes[path] = tree, entry
            if path not in steps.claims and not steps.products.is_scaffold(path):
                ledger.placed[path] = signature(entry)
        if entry.kind == FOLDER:
            real_folders.add(path)
    stale = [path for path in ledger.placed if path not in wanted and owned.matches(path)]
    ledger.save()  # first, so that an interrupted build leaves no output that looks like a source

    for path in sorted(stale, reverse=True):
        if not (ledger.placed.pop(path).startswith(FOLDER) and os.listdir(join(root, path))):
            scratch.remove(join(root, path))
            _wrote(probe, join(root, path))
    # In the order they were made, so that the original tool also finds each newer than its inputs.
    for path in sorted(path for path in changes if changes[path][1].kind == FOLDER):
        _put(session, path, *changes.pop(path))
    for path in wanted:
        if path in changes:
            _put(session, path, *changes[path])
    ledger.save()


def _mode_differs(probe: Probe, real: str, entry: Entry) -> bool:
    status = probe.lstat(real)
    return status is None or bool(status.st_mode & 0o100) != entry.executable


def _put(session: Session, path: str, tree: str, entry: Entry) -> None:
    real = join(session.graph.root, path)
    staged = f"{os.path.dirname(real)}/.hermetic-{os.getpid()}"
    digest = None
    try:
        if entry.kind == FOLDER:
            os.mkdir(staged)
        elif entry.kind == LINK:
            os.symlink(entry.target, staged)
        else:
            digest = folders.copy(f"{session.folders.path(tree)}/{path}", staged, folders.mode_of(entry))
        if FOLDER in (entry.kind, kind_of(session.probe.lstat(real))):
            scratch.remove(real)
        os.rename(staged, real)
    except BaseException:
        scratch.remove(staged)
        raise
    _wrote(session.probe, real, digest)
