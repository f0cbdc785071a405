"""Put what a make rule wrote in place, as soon as the rule ends: the rest of make's work looks there."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress

from hermetic.checkout import staging
from hermetic.checkout.files import Conflict, Files, Output, with_folders
from hermetic.checkout.ledger import Ledger, in_store
from hermetic.graph import Graph
from hermetic.store.objects import Store
from paths import FILE, FOLDER, Disk, join, kind_of

_SAVE_EVERY = 1.0  # seconds


class _Ledger(Ledger):
    """Saved now and then, since saving it whole after each rule would take quadratic time."""

    due = 0.0

    def save(self) -> None:
        if time.monotonic() > self.due:
            super().save()
            self.due = time.monotonic() + _SAVE_EVERY


class RulePlacement:
    """Paths are relative to the root."""

    def __init__(
        self, graph: Graph, store: Store, disk: Disk, changes: list[str], warnings: list[str]
    ) -> None:
        """`disk` keeps the probe's notes fresh. Each absolute path that changes is added to `changes`."""
        self._root = graph.root
        self._probe = store.probe
        self._disk = disk
        self._changes = changes
        self._warnings = warnings
        self._archive = f"{store.root}/build/replaced"
        self._ledger = _Ledger(graph.root, in_store(store.root, graph.file), store.probe)
        self._owned = defaultdict[str, list[str]](list)
        for path, placed in self._ledger.placed.items():
            self._owned[placed.owner].append(path)

    def close(self) -> None:
        self._ledger.due = 0.0
        self._ledger.save()

    def was_placed(self, path: str) -> bool:
        return path in self._ledger.placed

    def is_ours(self, path: str) -> bool:
        """Whether it is as hermetic wrote it."""
        return self._on_disk(path) is not None and self._ledger.is_ours(path)

    def owner(self, path: str) -> str:
        return self._ledger.placed[path].owner

    def disown(self, path: str) -> None:
        self._ledger.note(path, None)

    def files_of(self, rule: str) -> list[str]:
        """What the rule wrote in earlier builds, and nobody has changed since."""
        paths = (path for path in self._owned[rule] if self.is_ours(path) and self.owner(path) == rule)
        return [path for path in paths if not self._ledger.placed[path].signature.startswith(FOLDER)]

    def _on_disk(self, path: str) -> str | None:
        self._disk.lstat(join(self._root, path))
        return self._ledger.on_disk(path)

    def update(
        self,
        results: Mapping[str, Output | None],
        outdated: Collection[str],
        conflict: Callable[[str], Conflict],
    ) -> list[str]:
        """None removes a path. Of `outdated`, only what is ours goes. Returns the paths that were left."""
        wanted = with_folders({path: output for path, output in results.items() if output})
        removed = sorted((path for path, output in results.items() if output is None), reverse=True)
        before = {path: self._on_disk(path) for path in (*wanted, *removed, *outdated)}
        files = Files(self._ledger, self._warnings, lambda path, _: conflict(path), self._archive)
        try:
            left = files.update(wanted, [*filter(self._ledger.is_ours, removed), *outdated])
            left += files.delete(removed, conflict)
        except OSError as error:
            raise staging.cannot_write(error) from None
        self._changes += [
            join(self._root, path) for path, was in before.items() if self._on_disk(path) != was
        ]
        return left

    def date(self, path: str, newest_ns: int) -> None:
        """Make an output as new as its inputs, so that plain make finds it up to date."""
        real = join(self._root, path)
        status = self._disk.lstat(real)
        if status and kind_of(status) in (FILE, FOLDER) and status.st_mtime_ns < newest_ns:
            with suppress(PermissionError):
                digest = self._probe.digest(real) if kind_of(status) == FILE else None
                os.utime(real)
                if os.lstat(real).st_mtime_ns < newest_ns:
                    os.utime(real, ns=(newest_ns, newest_ns))
                self._probe.wrote(real, digest)
