"""Copies the outputs of in-place targets to the paths where their runs wrote them.

It happens after the last run, so that the project stands still while runs observe it.
"""

import os
import time
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

from hermetic.boundary.project import tracked_files
from hermetic.checkout import staging
from hermetic.checkout.files import Conflict, Files, Output, output_of, with_folders
from hermetic.checkout.ledger import Ledger, in_store
from hermetic.engine.in_place import InPlaceOutputs
from hermetic.engine.resolution import Resolution
from hermetic.errors import UsageError
from hermetic.graph import Graph
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from paths import FILE, FOLDER, below, join
from sandbox.rules.shown import ABSENT

_ARCHIVE = "build/replaced"  # in the store
_MACHINE_CODE = (b"\x7fELF", b"!<arch>\n", b"!<thin>\n")


def write_artefacts(graph: Graph, artefacts: Mapping[str, bytes], store: Store, warnings: list[str]) -> None:
    """Write the files that the build file itself holds. Whatever is in their place is archived."""
    wanted = {}
    for path, content in artefacts.items():
        if not (inside := below(store.probe.realpath(real := join(graph.root, path)), graph.root)):
            raise UsageError(f"{real} leads out of the project through a link; remove the link")
        wanted[inside] = output_of(graph.file, content)
    ledger = Ledger(graph.root, in_store(store.root, f"{graph.file}\0artefacts"), store.probe)
    files = Files(ledger, warnings, lambda path, output: Conflict.ARCHIVE, f"{store.root}/{_ARCHIVE}")
    try:
        for path in files.update(with_folders(wanted)):
            raise UsageError(f"{join(graph.root, path)} is in the way of an artefact; move it away")
    except OSError as error:
        raise staging.cannot_write(error) from None


class EarlierOutputs:
    """Knows which files earlier builds have put in the project, so that none is taken for a source."""

    def __init__(self, graph: Graph, store: Store) -> None:
        self._graph = graph
        self._probe = store.probe
        self.ledger = Ledger(graph.root, in_store(store.root, graph.file), store.probe)

    def leftovers(self, declared: Container[str]) -> dict[str, str]:
        """The old outputs that are not `declared`, each with the target that made it.

        A file becomes a source once git tracks it, or its target is gone.
        """
        found: dict[str, str] = {}
        undeclared = (path for path in self.ledger.placed if path not in declared)
        for path in sorted(undeclared, reverse=True):  # a folder after all that it holds
            signature, owner = self.ledger.placed[path]
            if not self.ledger.is_ours(path):
                continue
            if signature.startswith(FOLDER):
                held = (f"{path}/{name}" for name in self._probe.entries(join(self._graph.root, path)))
                if all(each in found or each in declared for each in held):
                    found[path] = owner
            elif owner in self._graph.targets and path not in self.tracked:
                found[path] = owner
        return found

    @cached_property
    def tracked(self) -> set[str]:
        """The files that git tracks."""
        return set(tracked_files(self._probe, self._graph.root))


class Placement:
    """The delivery of a build whose targets write in place."""

    def __init__(
        self,
        graph: Graph,
        folders: Folders,
        outputs: InPlaceOutputs,
        earlier: EarlierOutputs,
        warnings: list[str],
    ) -> None:
        self._graph = graph
        self._folders = folders
        self._store = folders.store
        self._outputs = outputs
        self._earlier = earlier
        self._ledger = earlier.ledger
        self._warnings = warnings
        self._probe = folders.store.probe
        self._files = Files(self._ledger, warnings, self._conflict, f"{self._store.root}/{_ARCHIVE}")
        self._began_ns = time.time_ns()  # a file that changes after this was changed by the user

    def prepare(self) -> None:
        """Does nothing: no output is written before the first run."""

    def abandon(self, requested: list[str], done: Mapping[str, Resolution]) -> None:
        """Does nothing: a build that was stopped leaves the project as it was."""

    def deliver(self, resolutions: Iterable[Resolution]) -> None:
        """Write what the runs wrote, and delete what they deleted or no longer make."""
        results = [each for each in resolutions if each.tree in self._folders.ready]
        wanted, removed = self._wanted(results)
        with self._plain_errors():
            for path in self._files.delete(removed):
                self._warnings.append(
                    f"{removed[path]} deleted {path}, which may be yours, so it was left alone"
                )
            for path in self._files.update(wanted, self._unwanted(wanted, results)):
                self._probe.steady = False  # so that the next build comes to this target, and warns again
                owner, _, made, _ = wanted[path]
                problem = f"{owner} wrote {path}, but the project has its own, which was left alone"
                self._warnings.append(f"{problem}; the build's version is {made!s}")
            self._outputs.note_leftovers()

    @contextmanager
    def _plain_errors(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if error.errno not in staging.READ_ONLY:
                raise staging.cannot_write(error) from None
            self._probe.steady = False
            problem = f"outputs from {error.filename} on cannot be put in place ({error.strerror})"
            self._warnings.append(f"{problem}; --json gives the folder of each in the store")

    def _wanted(self, results: list[Resolution]) -> tuple[dict[str, Output], dict[str, str]]:
        """What is to be written, and which target deleted what. Of two targets, the later wins."""
        numbers, wanted, removed = self._outputs.numbers, dict[str, Output](), dict[str, str]()
        for result in results:
            name, tree = result.target.name, result.tree
            assert tree and result.trace
            for path in self._outputs.removed(result.trace):
                if path not in wanted or numbers[wanted[path].owner] < numbers[name]:
                    wanted.pop(path, None)
                    removed[path] = name
            folder = self._folders.path(tree)
            for path, entry in (self._store.tree(tree) or {}).items():
                if first := wanted.get(path):
                    if first.entry.kind == entry.kind == FOLDER or numbers[name] < numbers[first.owner]:
                        continue
                elif self._is_ignored(path):
                    continue
                updated = entry.kind != FOLDER and self._is_update(result, path)
                wanted[path] = Output(name, entry, f"{folder}/{path}", updated)
        return wanted, {path: name for path, name in removed.items() if path not in wanted}

    def _is_update(self, result: Resolution, path: str) -> bool:
        """Whether the run made this file from the user's version. Only then does its trace hold that."""
        if path in self._outputs.originals:
            return True
        real = join(self._graph.root, path)
        is_users = self._probe.lstat(real) is not None and not self._ledger.is_ours(path)
        if not (result.trace and is_users and self._outputs.is_from_disk(result.target, path)):
            return False
        return any(fact.path == real and fact.value != ABSENT.fact for fact in result.trace.facts)

    def _is_ignored(self, path: str) -> bool:
        products = self._outputs.products
        if products.is_given_folder(path) or products.owner(path) is not None:
            return False
        return self._outputs.project.ignored.matches(path)

    def _unwanted(self, wanted: Mapping[str, Output], results: list[Resolution]) -> Iterator[str]:
        """What a target no longer makes in its own folder. Elsewhere such a file is left, as a source."""
        built = {each.target.name for each in results}
        for path, placed in list(self._ledger.placed.items()):
            if placed.owner in built and path not in wanted:
                if self._outputs.products.owner(path) is not None:
                    yield path
                else:
                    self._ledger.note(path, None)
                    self._probe.steady = False  # the next build takes it for a source

    def _conflict(self, path: str, output: Output) -> Conflict:
        """Decide what becomes of a file that hermetic did not write, and that is in an output's way."""
        status = self._probe.lstat(real := join(self._graph.root, path))
        assert status
        if output.updated:
            unchanged = self._ledger.on_disk(path) == f"{FILE}:{self._outputs.originals.get(path)}"
            return Conflict.ARCHIVE_QUIETLY if unchanged else Conflict.LEAVE
        if status.st_ctime_ns > self._began_ns:
            return Conflict.LEAVE
        declared = self._outputs.is_output(self._graph.targets[output.owner], path)
        if not declared and path in self._earlier.tracked:
            return Conflict.LEAVE
        return Conflict.DISCARD if _holds_machine_code(real) else Conflict.ARCHIVE


def _holds_machine_code(file: str) -> bool:
    """Whether it is a program, an object or an archive of them, and so nobody's own writing.

    Only the bytes count, never the name, because such a file is replaced without a copy.
    """
    try:
        with open(os.open(file, os.O_RDONLY | os.O_NONBLOCK | os.O_NOFOLLOW), "rb") as stream:
            return (stream.read(8) or b"").startswith(_MACHINE_CODE)
    except OSError:
        return False
