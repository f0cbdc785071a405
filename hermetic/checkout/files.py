"""The one rule for all that a build writes or deletes in the user's folders.

hermetic replaces or removes only what it wrote itself, and asks the disk again just before it does.
Any other file is the user's. It is left alone, unless the build's own tool would overwrite it too; then
its bytes are kept first. Nothing is written through a link, since a link may lead anywhere.
"""

import errno
import itertools
import os
import shutil
import stat
from collections.abc import Callable, Iterable, Mapping
from enum import Enum, auto
from typing import NamedTuple

from hermetic.checkout import staging
from hermetic.checkout.ledger import Ledger, Placed, signature
from hermetic.probe import Probe, digest_of
from hermetic.report import some
from hermetic.store.trees import Entry
from paths import FILE, FOLDER, LINK, Disk, join, kind_of, stamp


class Output(NamedTuple):
    owner: str  # the target that made it
    entry: Entry
    content: str | bytes = b""  # a file's bytes, or the file that has them
    updated: bool = False  # it was made from the user's version, so it stays the user's


class Conflict(Enum):
    """What becomes of a file of the user's that is in the way of an output."""

    LEAVE = auto()
    ARCHIVE = auto()  # copy it to the archive, and say so
    ARCHIVE_QUIETLY = auto()
    DISCARD = auto()  # a compiler wrote it


def output_of(owner: str, data: bytes) -> Output:
    return Output(owner, Entry(FILE, digest_of(data), len(data)), data)


def with_folders(outputs: Mapping[str, Output]) -> dict[str, Output]:
    """Adds the folders above each output."""
    folders = {}
    for path, output in outputs.items():
        while path := os.path.dirname(path):
            folders[path] = Output(output.owner, Entry(FOLDER))
    return dict(sorted(folders.items())) | dict(outputs)


def make_folder(root: str, path: str, probe: Probe) -> None:
    for name in filter(None, path.split("/")):
        root = os.path.join(root, name)
        try:
            os.mkdir(root)
            note_write(probe, root)
        except FileExistsError:
            if not stat.S_ISDIR(os.lstat(root).st_mode):
                problem = "a file or a link stands in the place of this folder"
                raise OSError(errno.ENOTDIR, problem, root) from None


def note_write(probe: Probe, real: str, digest: str | None = None) -> None:
    probe.wrote(real, digest)
    if os.path.dirname(real) in probe.listings:
        probe.steady = False  # the probe has the listing from before the write


class Files:
    """A folder of the user's, with the ledger of what hermetic wrote there."""

    def __init__(
        self,
        ledger: Ledger,
        warnings: list[str],
        conflict: Callable[[str, Output], Conflict] = lambda path, output: Conflict.LEAVE,
        archive: str = "",
    ) -> None:
        self._ledger = ledger
        self._root = ledger.root
        self._probe = ledger.probe
        self._warnings = warnings
        self._conflict = conflict
        self._archive = archive
        self._archived: list[str] = []

    def update(self, wanted: Mapping[str, Output], unwanted: Iterable[str] = ()) -> list[str]:
        """Remove `unwanted` and write `wanted` in its order, where each folder comes before what it holds.

        Returns the paths at which something of the user's was left instead. Raises OSError.
        """
        left, folders = [], {""}
        try:
            for path in sorted(unwanted, reverse=True):  # a folder after all that it holds
                self._remove(path)
            for path, output in wanted.items():
                if path.rpartition("/")[0] not in folders:
                    continue
                if not self._put(path, output):
                    left.append(path)
                elif output.entry.kind == FOLDER:
                    folders.add(path)
        finally:
            self._ledger.save()
            self._report_archived()
        return left

    def delete(self, paths: Iterable[str]) -> list[str]:
        """Delete what a command has deleted. Returns the user's files, which are left. Raises OSError."""
        left = []
        try:
            for path in sorted(paths, reverse=True):
                real = join(self._root, path)
                if not self._look(path) or _is_behind_link(real) or _holds_files(real):
                    continue
                is_folder = kind_of(self._probe.lstat(real)) == FOLDER
                if not (is_folder or self._ledger.is_ours(path)):
                    left.append(path)
                    continue
                (os.rmdir if is_folder else os.unlink)(real)
                note_write(self._probe, real)
                self._ledger.note(path, None)
        finally:
            self._ledger.save()
        return left

    def _remove(self, path: str) -> None:
        real = join(self._root, path)
        if self._look(path) and self._ledger.is_ours(path) and not _is_behind_link(real):
            if _holds_files(real):
                return
            (os.rmdir if kind_of(self._probe.lstat(real)) == FOLDER else os.unlink)(real)
            note_write(self._probe, real)
        self._ledger.note(path, None)

    def _look(self, path: str) -> str | None:
        """What is at `path` now, whatever the build saw there earlier."""
        real = join(self._root, path)
        before, now = self._probe.lstat(real), Disk().lstat(real)
        if not kind_of(before) == kind_of(now) == FOLDER and (before and stamp(before)) != (
            now and stamp(now)
        ):
            self._probe.forget([real])
            self._probe.steady = False
        return self._ledger.on_disk(path)

    def _put(self, path: str, output: Output) -> bool:
        entry, real = output.entry, join(self._root, path)
        written = not self._holds(path, entry)
        if written:
            with staging.replacing(real) as staged:
                if entry.kind != FOLDER:
                    _create(staged, output, like=real if output.updated else None)
                if not self._make_way(path, output):
                    return False
                if entry.kind == FOLDER:
                    os.makedirs(real, 0o777 & ~entry.withheld, exist_ok=True)
                else:
                    os.replace(staged, real)
            note_write(self._probe, real, entry.blob)
        if output.updated:
            self._ledger.note(path, None)
        elif written or entry.kind != FOLDER or path in self._ledger.placed:
            self._ledger.note(path, Placed(signature(entry), output.owner))
        return True

    def _holds(self, path: str, entry: Entry) -> bool:
        found = self._look(path) if entry.kind == FOLDER else self._ledger.on_disk(path)
        status = self._probe.lstat(join(self._root, path))
        if status is None or found != signature(entry):
            return False
        same_mode = bool(status.st_mode & stat.S_IXUSR) == entry.executable
        return entry.kind != FILE or (same_mode and not status.st_mode & entry.withheld)

    def _make_way(self, path: str, output: Output) -> bool:
        """False if what is there must stay."""
        real, found = join(self._root, path), self._look(path)
        if _is_behind_link(real):
            return False
        if found is None or found == signature(output.entry):
            return True
        if kind_of(self._probe.lstat(real)) == FOLDER:
            if _holds_files(real):
                return False
            os.rmdir(real)
            return True
        conflict = Conflict.DISCARD if self._ledger.is_ours(path) else self._conflict(path, output)
        if conflict is Conflict.LEAVE:
            return False
        self._keep_bytes(path, conflict)
        if output.entry.kind == FOLDER:
            os.unlink(real)
        return True

    def _keep_bytes(self, path: str, conflict: Conflict) -> None:
        if conflict is not Conflict.DISCARD:
            os.makedirs(os.path.dirname(kept := f"{self._archive}/{path}"), exist_ok=True)
            shutil.copy2(join(self._root, path), _backup_name(kept), follow_symlinks=False)
            self._archived += [path] if conflict is Conflict.ARCHIVE else []

    def _report_archived(self) -> None:
        if paths := self._archived:
            self._warn(f"the build replaced {some(paths)}, which hermetic did not write; see {self._archive}")
            self._archived = []

    def _warn(self, warning: str) -> None:
        self._warnings.append(warning)
        self._probe.steady = False  # it happened once, so a no-op must not repeat it


def _create(file: str, output: Output, like: str | None) -> None:
    """The umask applies, as to any new file. An updated file keeps the mode of the one that it is `like`."""
    entry = output.entry
    if entry.kind == LINK:
        os.symlink(entry.target, file)
        return
    mode = (0o777 if entry.executable else 0o666) & ~entry.withheld
    with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as stream:
        if like and os.path.isfile(like):
            old = os.stat(like).st_mode & 0o777 & ~entry.withheld
            if bool(old & stat.S_IXUSR) != entry.executable:
                old = old | (old & 0o444) >> 2 if entry.executable else old & 0o666
            os.fchmod(stream.fileno(), old)
        if isinstance(output.content, bytes):
            stream.write(output.content)
        else:
            with open(output.content, "rb") as source:
                shutil.copyfileobj(source, stream)


def _backup_name(file: str) -> str:
    return next(name for number in itertools.count(1) if not os.path.lexists(name := f"{file}.~{number}~"))


def _is_behind_link(real: str) -> bool:
    return os.path.realpath(folder := os.path.dirname(real)) != folder


def _holds_files(real: str) -> bool:
    return not os.path.islink(real) and os.path.isdir(real) and bool(os.listdir(real))
