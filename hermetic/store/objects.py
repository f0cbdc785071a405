"""Objects named by their hash, and the records that point at them.

Every write is staged and renamed into place, and every read is checked against its name. So nothing has to
reach the disk in any order, and one sync at the end of a build makes it all durable.
"""

import contextlib
import errno
import os
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TypeVar

from hermetic import STORE_FOLDER
from hermetic.errors import HermeticError, UsageError
from hermetic.probe import Probe, digest_of
from hermetic.store import index, leases, memo, records, size, tally, trees
from hermetic.store.group import Group
from hermetic.store.records import Record
from hermetic.store.step_traces import FactSet, StepTrace
from hermetic.store.traces import Deep, HostSet, Shallow
from hermetic.store.trees import Tree
from paths import FILE, kind_of

BLOB, TREE, TRACE, RECORD, CACHE = "cas/blob", "cas/tree", "build/trace", "build/target", "build/cache"
INDEX = "build/index"

FORMAT = "hermetic-store 1\n"
_OWN_NAMES = {"VERSION", ".gitignore", "lock", "records.lock", "cas", "build", "memo"}
# Any of these marks what is left of a store, as after half an `rm -r`.
_REMAINS = ("lock", "records.lock", BLOB, TREE, TRACE, RECORD, "build/steps", "memo/hashes")
_MADE_ELSEWHERE = ("build/catalyst", "build/placed", "build/replaced", "build/steps", "build/tools")
_FEW_WRITES = 24  # up to here, syncing each file is quicker than syncing the file system
_MANY_HASHES, _MANY_HASHED_BYTES = 1000, 64 << 20

_Trace = TypeVar("_Trace", Shallow, Deep, HostSet, StepTrace, FactSet)


class StoreError(HermeticError):
    def __init__(self, root: str, error: OSError) -> None:
        fix = "make room (`hermetic gc --max-size`), make it writable, or choose another with --store"
        super().__init__(f"cannot write to the store {root}: {error.strerror}; {fix}")


class Store:
    def __init__(self, root: str, probe: Probe) -> None:
        """Writes nothing until `open`."""
        self.root = root
        self.probe = probe
        self.tally = tally.Tally()
        self.group = Group(root)
        self._lease: leases.Lease | OSError = OSError(None, "it was opened only to be read")
        self._written: list[str] = []
        self._trees: dict[str, Tree] = {}
        self._traces: dict[str, tuple[os.stat_result | None, object]] = {}
        self._records: dict[str, Record] = {}
        self._held: dict[tuple[str, str], bytes] = {}
        size.limit()  # a bad one is refused before the build, not after it
        self._check_format()
        if not probe.hashes:
            probe.hashes = memo.load(memo.path_of(root, "hashes")) or {}

    def _check_format(self) -> None:
        found = (self.read(f"{self.root}/VERSION") or b"").decode(errors="replace")
        if found != FORMAT and found.startswith("hermetic-store ") and found.endswith("\n"):
            raise UsageError(
                f"{self.root} is a {found.strip()}, which is newer than this hermetic; upgrade it"
            )
        if found != FORMAT and os.path.exists(self.root):
            names = set(os.listdir(self.root)) - {"lost+found"} if os.path.isdir(self.root) else None
            was_ours = os.path.basename(self.root) == STORE_FOLDER or any(
                os.path.lexists(f"{self.root}/{name}") for name in _REMAINS
            )
            if names is None or names - (_OWN_NAMES if was_ours else {".gitignore"}):
                raise UsageError(
                    f"{self.root} holds other files and is not a store; give --store a new folder"
                )

    def open(self, tidy: bool = True) -> None:
        """A store that cannot be written still serves hits; the error comes with the first write.

        With `tidy`, what dead builds have left is removed.
        """
        try:
            os.makedirs(self.root, exist_ok=True)
            self.probe.made_folder(self.root)
            self.group = Group(self.root)
            self.group.make_folders(f"{self.root}/build/tmp")
            self._lease = leases.Lease(self.root, tidy)
            if self.group:
                self._open_to_group()
            if self.read(version := f"{self.root}/VERSION") != FORMAT.encode():
                self.write(version, FORMAT.encode())
            if not self.probe.lstat(
                ignore := f"{self.root}/.gitignore"
            ):  # one that is there may be the user's
                self.write(ignore, b"*\n")
        except OSError as error:
            self.close()
            self._lease = error

    def _open_to_group(self) -> None:
        for folder in _MADE_ELSEWHERE:
            self.group.make_folders(f"{self.root}/{folder}")
        with leases.locked(records_lock := f"{self.root}/records.lock"):
            for path in (f"{self.root}/lock", records_lock, self.lease.folder, f"{self.lease.folder}/pins"):
                self.group.share(path)

    def pause(self) -> None:
        """Between two builds of one process. Hashes are saved only once there are enough to be worth it."""
        with contextlib.suppress(OSError):  # `resume` will find the same fault
            if self.probe.hashed > _MANY_HASHES or self.probe.hashed_bytes > _MANY_HASHED_BYTES:
                self.flush()
            if self.writable:
                self.lease.pause()

    def resume(self, trees: Iterable[str]) -> bool:
        """Pins `trees` for the next build. False if the store must be opened anew."""
        try:
            self.lease.resume(trees)
        except (OSError, StoreError):
            return False
        return True

    def close(self) -> None:
        if isinstance(self._lease, leases.Lease):
            self._lease.release()

    @property
    def writable(self) -> bool:
        return isinstance(self._lease, leases.Lease)

    @property
    def is_full(self) -> bool:
        return isinstance(self._lease, OSError) and self._lease.errno in (errno.ENOSPC, errno.EDQUOT)

    @property
    def lease(self) -> leases.Lease:
        if isinstance(self._lease, OSError):
            raise StoreError(self.root, self._lease)
        return self._lease

    def new_folder(self, suffix: str = "") -> str:
        """With a `suffix`, it outlasts a `pause`."""
        folder = self.lease.new_path() + suffix
        os.mkdir(folder)
        os.chmod(folder, 0o755)  # a recipe can see it, so its mode must not depend on the umask
        return folder

    def flush(self) -> None:
        """Make what was written durable, and only then save the hashes that would let it go unchecked."""
        if not self.writable:
            return
        self.sync()
        self.save_tally()
        if self.probe.hashed:
            self.remember("hashes", self.probe.hashes)
            self.probe.hashed = self.probe.hashed_bytes = 0

    def save_tally(self) -> None:
        if self.tally.has_news:
            with contextlib.suppress(OSError), self.totals() as totals:
                times = memo.load(memo.path_of(self.root, tally.SECONDS)) or {}
                if self.tally.move_to(totals, times):
                    self.remember(tally.SECONDS, times)

    @contextlib.contextmanager
    def totals(self) -> Iterator[tally.Totals]:
        """To be changed in the block. The probe takes no note of them, or no build would be a no-op."""
        with leases.locked(f"{self.root}/records.lock"):
            yield (totals := tally.load(self.root))
            self._move(self._stage(totals.encode()), f"{self.root}/{tally.FILE}")

    def sync(self) -> None:
        """Make what was written durable."""
        written, self._written = self._written, []
        for path in {*written, *map(os.path.dirname, written)} if len(written) <= _FEW_WRITES else [None]:
            with contextlib.suppress(FileNotFoundError):
                _sync(path or self.root, whole=path is None)

    def remember(self, name: str, value: object) -> None:
        with contextlib.suppress(OSError):
            self.write(memo.path_of(self.root, name), memo.encode(value), is_noted=False)

    def path(self, kind: str, name: str) -> str:
        return f"{self.root}/{kind}/{name[:2]}/{name}"

    def stored(self, kind: str) -> Iterator[str]:
        """The path of each object of a kind."""
        return (f"{folder}/{name}" for folder, names in self._listings(kind) for name in names)

    def names(self, kind: str) -> set[str]:
        return {name for _, names in self._listings(kind) for name in names}

    def _listings(self, kind: str) -> Iterator[tuple[str, list[str]]]:
        with contextlib.suppress(FileNotFoundError, NotADirectoryError):
            for prefix in sorted(os.listdir(f"{self.root}/{kind}")):
                with contextlib.suppress(FileNotFoundError, NotADirectoryError, PermissionError):
                    yield (folder := f"{self.root}/{kind}/{prefix}"), os.listdir(folder)

    def read(self, path: str) -> bytes | None:
        if kind_of(self.probe.lstat(path)) != FILE:
            return None
        try:
            with open(path, "rb", buffering=0) as file:
                return file.readall()
        except OSError:
            return None

    def install(self, staged: str, path: str, digest: str | None = None) -> None:
        self.group.share(staged, is_output=True)
        self._move(staged, path)
        self.wrote(path, digest)

    def _move(self, staged: str, path: str) -> None:
        try:
            os.rename(staged, path)
        except FileNotFoundError:
            self.group.make_folders(os.path.dirname(path))
            os.rename(staged, path)
            self.tally.grew(size.taken(os.lstat(os.path.dirname(path))))

    def wrote(self, path: str, digest: str | None = None, is_durable: bool = True) -> None:
        if is_durable:
            self._written.append(path)
        self.probe.wrote(path, digest)
        if status := self.probe.statuses.get(path):
            self.tally.grew(size.taken(status))

    def write(self, path: str, data: bytes, is_noted: bool = True) -> None:
        """A file that no result rests on need not be noted by the probe, or made durable."""
        staged = self._stage(data)
        if is_noted:
            self.install(staged, path)
        else:
            self.tally.grew(size.on_disk(staged) - size.on_disk(path))
            self._move(staged, path)

    def _stage(self, data: bytes) -> str:
        staged = self.lease.new_path()
        descriptor = os.open(staged, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o644)
        try:
            rest = memoryview(data)
            while rest:
                rest = rest[os.write(descriptor, rest) :]
        finally:
            os.close(descriptor)
        self.group.share(staged)
        return staged

    def get(self, kind: str, name: str) -> bytes | None:
        data = self.read(self.path(kind, name))
        return data if data is not None and digest_of(data) == name else self._held.get((kind, name))

    def put(self, kind: str, data: bytes) -> str:
        """Also mends a damaged copy."""
        name = digest_of(data)
        if self.read(self.path(kind, name)) != data:
            self.write(self.path(kind, name), data)
        return name

    def receive(self, kind: str, data: bytes) -> None:
        """As `put`, but a store that is only read, as by a plan, holds the object in memory."""
        if self.writable:
            self.put(kind, data)
        else:
            self._held[kind, digest_of(data)] = data

    def tree(self, name: str) -> Tree | None:
        if name not in self._trees and (tree := trees.decode(self.get(TREE, name) or b"")) is not None:
            self._trees[name] = tree
        return self._trees.get(name)

    def put_tree(self, tree: Tree) -> str:
        """Also pins it."""
        data = trees.encode(tree)
        self.lease.pin(digest_of(data))
        name = self.put(TREE, data)
        self._trees[name] = dict(sorted(tree.items()))
        return name

    def trace(self, kind: type[_Trace], name: str) -> _Trace | None:
        """It is decoded once for each note that the probe takes of its file."""
        status = self.probe.lstat(self.path(TRACE, name))
        noted, trace = self._traces.get(name, (None, None))
        if noted is not status or not isinstance(trace, kind):
            trace = kind.decode(self.get(TRACE, name) or b"")
            self._traces[name] = status, trace
        return trace

    def put_trace(self, trace: Shallow | Deep | HostSet | StepTrace | FactSet) -> str:
        return self.put(TRACE, trace.encode())

    def record_path(self, target: str) -> str:
        return self.path(RECORD, _key(target))

    def index_path(self, target: str) -> str:
        return self.path(INDEX, _key(target))

    def record(self, target: str) -> Record:
        if target not in self._records:
            self._records[target] = _record_in(self.read(self.record_path(target)), target)
        return self._records[target]

    def older(self, target: str) -> list[index.Row]:
        """The results that its record has no room for, the last used first."""
        found = index.load(self.index_path(target))
        return found[1] if found and found[0] == target else []

    def older_steps(self, key: str, now: Callable[[str, str], str]) -> Iterator[str]:
        """Those of a command that may hold today. `now` gives the present value of a fact."""
        return index.search(self.older(key), partial(self.trace, StepTrace), partial(index.step_answers, now))

    def update(
        self,
        target: str,
        change: Callable[[Record], object],
        older_stays: Callable[[str], bool] | None = None,
    ) -> None:
        """Change the record as it is on disk now, so that no other build's entry is lost."""
        path = self.record_path(target)
        with leases.locked(f"{self.root}/records.lock"):
            self.probe.forget([path])
            record = self._records[target] = _record_in(stored := self.read(path), target)
            listed, rejected = {*record.shallow}, len(record.rejected)
            change(record)
            if older_stays or {*record.shallow} - listed or len(record.rejected) > rejected:
                failed = record.rejected[: len(record.rejected) - rejected]
                self._update_index(record, self._unlike(failed) if failed else older_stays)
            if (data := record.encode()) != stored:
                self.write(path, data)

    def _unlike(self, failed: list[str]) -> Callable[[str], bool]:
        """The same outputs of the same recipe are no more to be trusted under another trace."""

        def outcome(name: str) -> object:
            return (trace.output, trace.recipe) if (trace := self.trace(Shallow, name)) else name

        outcomes = list(map(outcome, failed))
        return lambda name: outcome(name) not in outcomes

    def _update_index(self, record: Record, stays: Callable[[str], bool] | None) -> None:
        """It takes what has fallen off the record, and gives back what has returned, with its mark."""
        before = self.older(record.target)
        marked = {*record.verified, *(row.trace for row in before if row.is_verified)}
        fallen = [
            index.row_of(name, trace, name in marked)
            for name in record.take_overflow()
            if (trace := self.trace(Shallow, name) or self.trace(StepTrace, name))
        ]
        record.verified = [name for name in record.shallow if name in marked]
        elsewhere = {*record.shallow, *record.rejected}
        rows = [row for row in (*fallen, *before) if row.trace not in elsewhere]
        rows = [row for row in rows if stays(row.trace)] if stays else rows
        if rows and rows != before:
            self.write(self.index_path(record.target), index.encode(record.target, rows), is_noted=False)
        elif before and not rows:
            os.unlink(self.index_path(record.target))

    def forget_all(self) -> None:
        """Drop the copies in memory, since another process may have changed the store."""
        self._trees.clear()
        self._traces.clear()
        self._records.clear()


def _key(target: str) -> str:
    return digest_of(b"hermetic target 1\0" + os.fsencode(target))


def _record_in(data: bytes | None, target: str) -> Record:
    record = records.decode(data) if data else None
    return record if record and record.target == target else Record(target)


def _sync(path: str, whole: bool) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        if whole:
            from sandbox import linux

            linux.sync_file_system(descriptor)
        else:
            os.fsync(descriptor)
    finally:
        os.close(descriptor)
