"""Put an imported build's outputs where its own tool would have put them.

It happens after the last run, so that the project stands still while steps observe it, and before a step
that runs outside the sandbox.
"""

import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

from hermetic.checkout import staging
from hermetic.checkout.files import Conflict, Files, Output, output_of, with_folders
from hermetic.checkout.history import History
from hermetic.checkout.ledger import Ledger, in_store
from hermetic.checkout.ninja_log import NinjaLog
from hermetic.checkout.times import Times
from hermetic.engine.policies.in_place import InPlacePolicy
from hermetic.engine.resolution import Resolution
from hermetic.errors import UsageError
from hermetic.graph import Graph
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from paths import FILE, FOLDER, Disk, Patterns, below, join, kind_of

_ARCHIVE = "build/replaced"  # in the store


def write_artefacts(graph: Graph, store: Store, warnings: list[str]) -> None:
    """The files that the build file itself holds. Whatever is in their place is archived."""
    wanted = {}
    for path, content in graph.artefacts.items():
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


class Placement:
    def __init__(
        self,
        graph: Graph,
        folders: Folders,
        policy: InPlacePolicy,
        ledger: Ledger,
        history: History,
        log: NinjaLog | None,
        warnings: list[str],
    ) -> None:
        self._graph = graph
        self._folders = folders
        self._store = folders.store
        self._policy = policy
        self._ledger = ledger
        self._history = history
        self._log = log
        self._warnings = warnings
        self._probe = folders.store.probe
        self._files = Files(ledger, warnings, self._conflict, f"{self._store.root}/{_ARCHIVE}")
        self._delivered: dict[str, str | None] = {}
        self.since_ns = time.time_ns()  # a file that changes after this was changed by the user

    def prepare(self) -> None:
        """Nothing is written before the first run."""

    def abandon(self, requested: list[str], done: Mapping[str, Resolution]) -> None:
        """A build that was stopped leaves the build folder as it was."""

    def deliver(self, resolutions: Iterable[Resolution]) -> None:
        """Dependencies come first in `resolutions`."""
        results = [
            each
            for each in resolutions
            if (step := each.target.in_place) and not step.outside
            if each.tree in self._folders.ready and self._delivered.get(each.target.name) != each.tree
        ]
        self._delivered |= {each.target.name: each.tree for each in results}
        wanted, removed = self._wanted(results)
        with self._plain_errors():
            self._delete(removed)
            left = self._files.update(wanted, self._unwanted(wanted, results))
            for path in left:
                self._probe.steady = False  # so that the next build comes to this step, and warns again
                owner, _, made, _ = wanted[path]
                problem = f"{owner} wrote {path}, but the project has its own, which was left alone"
                self._warnings.append(f"{problem}; the build's version is {made!s}")
            self._policy.note_leftovers()
            self._date(results, {wanted[path].owner for path in left})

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
        """What is to be written, and which step deleted what. Of two steps, the later wins."""
        policy, wanted, removed = self._policy, dict[str, Output](), dict[str, str]()
        for result in results:
            name, step, tree = result.target.name, result.target.in_place, result.tree
            assert step and tree and result.trace
            for path in (*policy.removed(result.trace), *self._old_contents(result)):
                if path not in wanted or policy.order.precedes(wanted[path].owner, name):
                    wanted.pop(path, None)
                    removed[path] = name
            folder = self._folders.path(tree)
            for path, entry in (self._store.tree(tree) or {}).items():
                if first := wanted.get(path):
                    if first.entry.kind == entry.kind == FOLDER or policy.order.precedes(name, first.owner):
                        continue
                elif step.is_transient(path) or self._is_ignored(path):
                    continue
                updated = entry.kind != FOLDER and policy.updates.is_update(result, path)
                wanted[path] = Output(name, entry, f"{folder}/{path}", updated)
        return wanted, {path: name for path, name in removed.items() if path not in wanted}

    def _old_contents(self, result: Resolution) -> Iterator[str]:
        """What the last run wrote in a folder that the step fills. It sees none of that, so deletes none."""
        target, tree = result.target, self._store.tree(result.tree or "") or {}
        assert target.in_place
        for folder in target.in_place.outputs if self._log and result.status != "deep-hit" else ():
            if self._graph.is_generated(folder) and any(below(path, folder) for path in tree):
                for path, _ in Disk().find(self._graph.root, Patterns(paths=[folder]), Patterns(), folder):
                    status = self._probe.lstat(join(self._graph.root, path))
                    is_old = self._log and status and status.st_mtime_ns in self._log.last_run(target)
                    if is_old and path not in tree and self._policy.is_output(target, path):
                        yield path

    def _delete(self, removed: Mapping[str, str]) -> None:
        """What hermetic did not write goes only from a build folder that holds no sources."""

        def conflict(path: str) -> Conflict:
            if not self._graph.is_generated(path):
                return Conflict.LEAVE
            is_compiled = staging.is_compiled(join(self._graph.root, path))
            return Conflict.DISCARD if is_compiled else Conflict.ARCHIVE_QUIETLY

        for path in self._files.delete(removed, conflict):
            self._warnings.append(f"{removed[path]} deleted {path}, which may be yours, so it was left alone")

    def _is_ignored(self, path: str) -> bool:
        products = self._policy.products
        if products.is_scaffold(path) or products.claimant(path) is not None:
            return False
        return self._policy.project.ignored.matches(path)

    def _unwanted(self, wanted: Mapping[str, Output], results: list[Resolution]) -> Iterator[str]:
        """What a step no longer makes. Among sources it is left, as its own tool would leave it."""
        built = {each.target.name for each in results}
        for path, placed in list(self._ledger.placed.items()):
            if placed.owner in built and path not in wanted:
                declared = self._policy.products.claimant(path) is not None
                if declared or (self._graph.is_generated(path) and not self._history.is_source(path)):
                    yield path
                elif not self._graph.is_generated(path):
                    self._ledger.note(path, None)
                    self._probe.steady = False  # the next build takes it for a source

    def _conflict(self, path: str, output: Output) -> Conflict:
        """What to do with a file that hermetic did not write, going by what the build's own tool would do."""
        graph, target = self._graph, self._graph.targets[output.owner]
        status = self._probe.lstat(real := join(graph.root, path))
        assert status
        if output.updated:
            unchanged = self._ledger.on_disk(path) == f"{FILE}:{self._policy.updates.originals.get(path)}"
            return Conflict.ARCHIVE_QUIETLY if unchanged else Conflict.LEAVE
        generated, declared = graph.is_generated(path), self._policy.is_output(target, path)
        if not generated and status.st_ctime_ns > self.since_ns:
            return Conflict.LEAVE
        inside = below(path, graph.build_folder) is not None
        stale = status.st_mtime_ns < Times(graph, self._policy, self._probe).newest_input(target)
        if declared:
            by_tool = bool(self._log and self._log.wrote(target, path))
        else:
            by_tool = bool(self._log and self._log.ran_after(target, status.st_mtime_ns))
            if not generated and (not inside or self._history.is_source(path)):
                return Conflict.ARCHIVE if by_tool and stale else Conflict.LEAVE
        if staging.is_compiled(real) or (generated and by_tool and staging.is_binary(real)):
            return Conflict.DISCARD if inside else Conflict.ARCHIVE_QUIETLY
        if by_tool or (stale and generated) or (target.in_place and path == target.in_place.depfile):
            return Conflict.ARCHIVE_QUIETLY
        return Conflict.ARCHIVE if inside else Conflict.RENAME if stale else Conflict.LEAVE

    def _date(self, results: list[Resolution], incomplete: set[str]) -> None:
        """Make each output as new as its inputs, and log it, so that plain make or ninja has no work."""
        times, now = Times(self._graph, self._policy, self._probe), time.time_ns()
        for result in results:
            target, step = result.target, result.target.in_place
            assert step
            if target.name in incomplete:
                continue
            newest = times.newest_input(target)
            files = [join(self._graph.root, path) for path in times.outputs(target)]
            for file in () if step.restat else files:
                status = self._probe.lstat(file)
                if status and status.st_mtime_ns < newest and kind_of(status) in (FILE, FOLDER):
                    self._touch(file, kind_of(status) == FILE, newest if newest > now else None)
            mtime = max(newest, times.newest(files))
            if self._log and not (result.status == "deep-hit" and self._log.has(target, mtime)):
                listed = self._policy.listed(target) if step.is_transient(step.depfile or "") else None
                self._log.add(target, self._policy.dyndeps.of(target).outputs, mtime, listed)
        if self._log:
            self._log.save()

    def _touch(self, file: str, is_file: bool, future: int | None) -> None:
        """Date it now, or else to match an input that is dated in the `future`."""
        with suppress(PermissionError, FileNotFoundError):
            digest = self._probe.digest(file) if is_file else None
            checked = self._probe.lstat(file)
            if checked and checked.st_ctime_ns == os.lstat(file).st_ctime_ns:  # or the digest is out of date
                if future:
                    os.utime(file, ns=(future, future))
                else:
                    os.utime(file)
                self._probe.wrote(file, digest)
