"""A checkout and its store, as the steps of one build share them. Any thread may use it.

The store is made only once there is something to keep. If it cannot be written, the build goes on without it.
"""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from hermetic import STORE_FOLDER
from hermetic.boundary.project import Project
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.steps.facts import Facts, file_clock
from hermetic.steps.harvest import Harvester
from hermetic.steps.variables import FileSet, Mentions, files_read
from hermetic.store import bound, memo, step_records
from hermetic.store.objects import Store, StoreError
from hermetic.store.step_records import StepRecord, StepRecords
from hermetic.store.step_traces import FactSet

_MOST_MENTIONS = 200_000
_WRITTEN_BACK = 120 * 10**9  # nanoseconds, by when the kernel has written a file out


def store_of(project: Project, options: Options) -> str:
    return os.path.realpath(options.store or f"{project.tops[0]}/{STORE_FOLDER}")


class Workspace:
    def __init__(self, project: Project, options: Options, book: str = "") -> None:
        """A checkout has a file of records for each `book`."""
        self.project = project
        self.options = options
        self.store = Store(store_of(project, options), Probe())
        self.disk = Facts(self.store.probe, self.store.root)
        self.harvester = Harvester(project, self.store.root, self.disk)
        self.warnings: list[str] = []
        self.began_ns = file_clock()
        self._records_file = step_records.path_of(self.store.root, book + project.tops[0])
        self._records = StepRecords(self._records_file)
        self.records = self._records.by_key
        self._mentions: Mentions | None = None
        self._lock = threading.Lock()
        self._is_open = False
        self._has_failed = False
        self._host_files: dict[str, FileSet] = {}
        self._fact_sets: dict[tuple[tuple[str, str], ...], str] = {}

    def relative(self, path: str) -> str:
        """As reports spell it."""
        inside = self.project.relative(path)
        return path if inside is None else inside or "."

    def warn(self, warning: str) -> None:
        if warning not in self.warnings:
            self.warnings.append(warning)

    def open(self) -> None:
        with self._lock:
            if not (self._is_open or self.options.plan):
                self._is_open = True
                self.store.open()

    @contextmanager
    def writing(self) -> Iterator[Store]:
        """Ends the block, with a warning, if the store cannot be written."""
        self.open()
        try:
            yield self.store
        except (OSError, StoreError) as error:
            # A `clean` may well remove the folder that holds the store.
            if not self._has_failed and not isinstance(error, FileNotFoundError):
                self.warn(str(error if isinstance(error, StoreError) else StoreError(self.store.root, error)))
            self._has_failed = True

    @property
    def has_store(self) -> bool:
        return self._is_open or os.path.exists(self.store.root)

    def mark_started(self, key: str) -> None:
        with self.writing() as store:
            if os.path.exists(store.lease.folder):
                self._records.mark_started(key)

    def save(self, key: str, record: StepRecord | None) -> None:
        if record:
            self.records[key] = record
        elif self.records.pop(key, None) is None:
            return
        if not self.options.plan:
            with self.writing() as store:
                if os.path.exists(store.lease.folder):
                    self._records.save(key)

    def put_facts(self, facts: dict[str, str]) -> str:
        """Call it while `writing`."""
        key = tuple(facts.items())
        if key not in self._fact_sets:
            self._fact_sets[key] = self.store.put_trace(FactSet(facts))
        return self._fact_sets[key]

    def fact_set(self, name: str) -> dict[str, str] | None:
        found = self.store.trace(FactSet, name)
        return found.facts if found else None

    def host_files(self, name: str) -> FileSet:
        """Those that a set of facts says were read."""
        if name not in self._host_files:
            self._host_files[name] = FileSet(name, files_read(known := self.fact_set(name) or {}))
            if not known:  # the set may yet arrive
                return self._host_files.pop(name)._replace(name="")
        return self._host_files[name]

    @property
    def mentions(self) -> Mentions:
        with self._lock:
            if self._mentions is None:
                known = memo.load(memo.path_of(self.store.root, "mentions")) or {}
                self._mentions = Mentions(known if len(known) < _MOST_MENTIONS else {})
            return self._mentions

    def _save_hashes(self) -> None:
        """A new blob may not have reached the disk. So it is checked again when it is used."""
        probe, store, settled = self.store.probe, f"{self.store.root}/", file_clock() - _WRITTEN_BACK
        if probe.hashed:
            kept = {
                path: known
                for path, known in probe.hashes.items()
                if not (path.startswith("/proc/") or (known[0][0] > settled and path.startswith(store)))
            }
            self.store.remember("hashes", kept)

    def close(self) -> None:
        has_news = self.store.probe.hashed or (self._mentions and self._mentions.has_grown)
        if self.options.plan or not (self._is_open or (has_news and self.has_store)):
            return
        with suppress(OSError, StoreError):
            if not self._is_open:
                self.store.open()
            if self._mentions and self._mentions.has_grown:
                self.store.remember("mentions", self._mentions.known)
            if self._records.is_bloated():
                self.store.write(self._records_file, self._records.compacted())
            self._save_hashes()
            bound.enforce(self.store)
        self.store.close()
