"""Put an imported build's outputs where its own tool would have put them.

It happens once, after the last run, so that the project stands still while steps observe it.
"""

import errno
import os
from collections.abc import Container, Iterable, Mapping
from typing import NamedTuple

from hermetic.checkout.ledger import Ledger, Placed, signature
from hermetic.engine.policies.in_place import InPlacePolicy
from hermetic.engine.resolution import Resolution
from hermetic.errors import UsageError
from hermetic.graph import Graph
from hermetic.probe import Probe, digest_of
from hermetic.store import folders
from hermetic.store.folders import Folders
from hermetic.store.trees import Entry
from sandbox import FILE, FOLDER, LINK, below, join, kind_of, scratch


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


class _Output(NamedTuple):
    step: str
    tree: str
    entry: Entry


class Placement:
    def __init__(
        self, graph: Graph, folders: Folders, policy: InPlacePolicy, ledger: Ledger, warnings: list[str]
    ) -> None:
        self._graph = graph
        self._folders = folders
        self._policy = policy
        self._ledger = ledger
        self._warnings = warnings
        self._probe = folders.store.probe

    def prepare(self) -> None:
        """Nothing is written before the last run."""

    def abandon(self, requested: list[str], done: Mapping[str, Resolution]) -> None:
        """A build that was stopped leaves the build folder as it was."""

    def deliver(self, resolutions: Iterable[Resolution]) -> None:
        """Of two steps that wrote one file, the later wins."""
        trees = {found.target.name: found.tree for found in resolutions if found.tree}
        wanted = {
            path: _Output(name, trees[name], entry)
            for name in self._policy.order
            if name in trees
            for path, entry in (self._folders.store.tree(trees[name]) or {}).items()
        }
        self._clear(wanted, trees)
        changes = self._changes(wanted)
        for path, output in changes.items():
            if path not in self._policy.claims and not self._policy.products.is_scaffold(path):
                self._ledger.placed[path] = Placed(signature(output.entry), output.step)
        self._ledger.save()  # first, so that an interrupted build leaves no output that looks like a source
        for path, output in wanted.items():  # as they were made, so that each is newer than its inputs
            try:
                if path in changes:
                    self._put(path, output)
            except OSError as error:
                if error.errno not in (errno.EROFS, errno.EACCES):
                    raise
                self._probe.steady = False
                problem = f"outputs from {path} on cannot be put in place ({error.strerror})"
                self._warnings.append(f"{problem}; --json gives the folder of each in the store")
                return

    def _clear(self, wanted: Mapping[str, _Output], built: Container[str]) -> None:
        """Remove what earlier builds placed and this one replaces, or no longer makes."""
        for path, was in sorted(self._ledger.placed.items(), reverse=True):
            real = join(self._graph.root, path)
            outdated = signature(wanted[path].entry) != was.signature if path in wanted else was.step in built
            if outdated and not _holds_files(real):
                scratch.remove(real)
                _wrote(self._probe, real)
                del self._ledger.placed[path]

    def _changes(self, wanted: Mapping[str, _Output]) -> dict[str, _Output]:
        """What must be written. Never through a link, and over nothing but a declared output."""
        changes = {}
        real_folders = {""}
        for path, output in sorted(wanted.items()):
            if path.rpartition("/")[0] not in real_folders:
                continue
            entry, real, found = output.entry, join(self._graph.root, path), self._ledger.on_disk(path)
            if found != signature(entry) or (entry.kind == FILE and _mode_differs(self._probe, real, entry)):
                declared = self._policy.products.claimant(path) is not None
                if self._policy.project.ignored.matches(path) and not (
                    declared or self._policy.products.is_scaffold(path)
                ):
                    continue
                if found and (_holds_files(real) or not (declared or path in self._ledger.placed)):
                    problem = f"{output.step} wrote {path}, but the project has its own, which was left alone"
                    self._warnings.append(f"{problem}; delete that to have the build's")
                    continue
                changes[path] = output
            if entry.kind == FOLDER:
                real_folders.add(path)
        return changes

    def _put(self, path: str, output: _Output) -> None:
        _, tree, entry = output
        real = join(self._graph.root, path)
        staged = f"{os.path.dirname(real)}/.hermetic-{os.getpid()}"
        digest = None
        try:
            if entry.kind == FOLDER:
                os.mkdir(staged)
            elif entry.kind == LINK:
                os.symlink(entry.target, staged)
            else:
                digest = folders.copy(f"{self._folders.path(tree)}/{path}", staged, folders.mode_of(entry))
            if FOLDER in (entry.kind, kind_of(self._probe.lstat(real))):
                scratch.remove(real)
            os.rename(staged, real)
        except BaseException:
            scratch.remove(staged)
            raise
        _wrote(self._probe, real, digest)


def _holds_files(real: str) -> bool:
    return not os.path.islink(real) and os.path.isdir(real) and bool(os.listdir(real))


def _mode_differs(probe: Probe, real: str, entry: Entry) -> bool:
    status = probe.lstat(real)
    return status is None or bool(status.st_mode & 0o100) != entry.executable
