"""Trees as folders: taking one in from a run, and handing one out.

A folder holds copies, so whoever edits an output cannot damage the blob that restores it. Only a large
file is later made one with its blob, by `copies`. A folder is checked against its tree before each use.
"""

import contextlib
import os
import stat
from collections.abc import Iterable

from hermetic.probe import hasher
from hermetic.store.objects import BLOB, CACHE, Store
from hermetic.store.trees import Entry, Tree
from paths import FILE, FOLDER, LINK, below, join, kind_of, scratch, withheld_by

_CHUNK = 1 << 18
_ZEROS = bytes(_CHUNK)
_LARGE = 4 << 20


class SpecialFileError(Exception):
    """A FIFO, socket or device among the outputs; the argument is its path."""


def mode_of(entry: Entry) -> int:
    return (0o755 if entry.executable or entry.kind == FOLDER else 0o644) & ~entry.withheld


def _blob_mode(entry: Entry) -> int:
    return 0o644 & ~entry.withheld


def write_new(path: str, mode: int, size: int, chunks: Iterable[bytes]) -> str:
    """In a large file, such as a disk image, long runs of zeros become holes. Returns the bytes' hash."""
    content = hasher()
    with open(path, "xb") as file:
        os.fchmod(file.fileno(), mode)
        for chunk in chunks:
            content.update(chunk)
            for start in range(0, len(chunk), _CHUNK):
                if (part := chunk[start : start + _CHUNK]) == _ZEROS and size >= _LARGE:
                    file.truncate(file.seek(_CHUNK, os.SEEK_CUR))
                else:
                    file.write(part)
    return content.hexdigest()


def copy(source: str, destination: str, mode: int) -> str:
    """Copy to a new file, and return the hash of the bytes that were copied."""
    with open(source, "rb", buffering=0) as original:
        size = os.fstat(original.fileno()).st_size
        return write_new(destination, mode, size, iter(lambda: original.read(_CHUNK), b""))


class Folders:
    def __init__(self, store: Store) -> None:
        self.store = store
        self._probe = store.probe
        self.ready: set[str] = set()  # the trees that this build has seen to be whole
        self.large: dict[str, str] = {}  # the blob of each large file that it has put in a folder

    def path(self, tree: str) -> str:
        return self.store.path(CACHE, tree)

    def locate(self, file: str) -> tuple[str, str] | None:
        """The tree whose folder holds `file`, and the path within it."""
        inner = below(file, f"{self.store.root}/{CACHE}")
        tree, _, path = (inner or "").partition("/")[2].partition("/")
        return (tree, path) if tree else None

    def ingest(self, folder: str) -> str:
        """Store a staging folder's content, and use the folder up. Follows no link."""
        tree: Tree = {}
        staged: dict[str, str] = {}
        for path, status in scratch.walk(folder):
            file, kind = f"{folder}/{path}", kind_of(status)
            if kind is None:
                raise SpecialFileError(path)
            if kind == LINK:
                tree[path] = Entry(LINK, target=os.readlink(file))
                continue
            entry = Entry(kind, withheld=withheld_by(status.st_mode))
            if kind == FILE:
                entry = entry._replace(size=status.st_size, executable=bool(status.st_mode & stat.S_IXUSR))
            if stat.S_IMODE(status.st_mode) != mode_of(entry):
                os.chmod(file, mode_of(entry))
            tree[path] = entry
            if kind == FOLDER:
                continue
            duplicate = self.store.lease.new_path()
            tree[path] = entry._replace(blob=copy(file, duplicate, _blob_mode(entry)))
            staged[duplicate] = tree[path].blob
        name = self.store.put_tree(tree)
        for duplicate, blob in staged.items():
            self._add_blob(duplicate, blob)
        if self.is_whole(name, tree):
            scratch.remove(folder)
        else:
            self._install(folder, name, tree)
        self.ready.add(name)
        return name

    def _add_blob(self, staged: str, blob: str) -> None:
        path = self.store.path(BLOB, blob)
        self._probe.forget([path])
        if self.has_digest(path, blob):
            os.unlink(staged)
        else:
            self.store.install(staged, path)

    def has_digest(self, path: str, blob: str) -> bool:
        try:
            return kind_of(self._probe.lstat(path)) == FILE and self._probe.digest(path) == blob
        except OSError:
            return False

    def find(self, name: str) -> str | None:
        """The tree's folder, if it is there and whole."""
        if name not in self.ready:
            if self.store.writable:
                self.store.lease.pin(name)
            tree = self.store.tree(name)
            if tree is None or not self.is_whole(name, tree):
                return None
            self._mend_blobs(name, tree)
            self.ready.add(name)
        return self.path(name)

    def materialise(self, name: str) -> str | None:
        """The tree's folder, restored from blobs if need be. None if one of them is lost."""
        if found := self.find(name):
            return found
        tree = self.store.tree(name)
        if tree is None or self.missing_blobs(tree):
            return None
        self.store.put_tree(tree)  # `gc` may have taken the manifest between our reading and pinning it
        folder = self.store.new_folder()
        for path, entry in tree.items():
            if entry.kind == FOLDER:
                os.mkdir(f"{folder}/{path}")
                os.chmod(f"{folder}/{path}", mode_of(entry))
            elif entry.kind == LINK:
                os.symlink(entry.target, f"{folder}/{path}")
            elif not self._restore(entry, f"{folder}/{path}"):
                scratch.remove(folder)
                return None
        self._install(folder, name, tree)
        self.ready.add(name)
        return self.path(name)

    def can_materialise(self, name: str) -> bool:
        tree = self.store.tree(name)
        return tree is not None and (self.is_whole(name, tree) or not self.missing_blobs(tree))

    def missing_blobs(self, tree: Tree) -> list[Entry]:
        """Those that are absent or have the wrong size."""
        return [entry for entry in tree.values() if entry.kind == FILE and not self._has_blob(entry)]

    def _has_blob(self, entry: Entry) -> bool:
        status = self._probe.lstat(self.store.path(BLOB, entry.blob))
        return status is not None and status.st_size == entry.size

    def _restore(self, entry: Entry, destination: str) -> bool:
        blob = self.store.path(BLOB, entry.blob)
        with contextlib.suppress(FileNotFoundError):
            if copy(blob, destination, mode_of(entry)) == entry.blob:
                return True
        scratch.remove(blob)
        self._probe.forget([blob])
        return False

    def _mend_blobs(self, name: str, tree: Tree) -> None:
        for path, entry in tree.items():
            if entry.kind == FILE and not self._has_blob(entry) and self.store.writable:
                staged = self.store.lease.new_path()
                self._add_blob(staged, copy(f"{self.path(name)}/{path}", staged, _blob_mode(entry)))

    def is_whole(self, name: str, tree: Tree) -> bool:
        root = self.path(name)
        if kind_of(self._probe.lstat(root)) != FOLDER:
            return False
        count = len(self._probe.entries(root))
        for path, entry in tree.items():
            file = f"{root}/{path}"
            status = self._probe.lstat(file)
            if status is None or kind_of(status) != entry.kind:
                return False
            if entry.kind == FOLDER:
                count += len(self._probe.entries(file))
            elif entry.kind == LINK:
                if self._probe.readlink(file) != entry.target:
                    return False
            elif bool(status.st_mode & stat.S_IXUSR) != entry.executable or not self.has_digest(
                file, entry.blob
            ):
                return False
        return count == len(tree)

    def redate(self, name: str, since_ns: int) -> None:
        """Give the present time to each file of a whole folder that is older than `since_ns`."""
        for path, entry in (self.store.tree(name) or {}).items():
            file = f"{self.path(name)}/{path}"
            if entry.kind == FILE and (status := self._probe.lstat(file)) and status.st_mtime_ns < since_ns:
                os.utime(file)
                self._probe.wrote(file, entry.blob)

    def distrust(self, name: str) -> None:
        """Check the folder afresh when it is next used."""
        self.ready.discard(name)
        self._probe.forget(join(self.path(name), path) for path in ["", *(self.store.tree(name) or ())])

    def forget(self, name: str) -> None:
        """Its folder has been removed."""
        self.distrust(name)
        for path, entry in (self.store.tree(name) or {}).items():
            self._probe.hashes.pop(file := f"{self.path(name)}/{path}", None)
            if entry.size >= _LARGE:  # with a link fewer, its blob has another stamp
                self.large.pop(file, None)
                self._probe.forget([self.store.path(BLOB, entry.blob)])

    def _install(self, folder: str, name: str, tree: Tree) -> None:
        root = self.path(name)
        self.store.group.share_all(folder)
        while True:
            try:
                self.store.install(folder, root)
                break
            except OSError:
                if not os.path.lexists(root):
                    raise
            # Another build may have just put it there and be reading it: replace it only if it is damaged.
            self.distrust(name)
            if self.is_whole(name, tree):
                scratch.remove(folder)
                return
            with contextlib.suppress(FileNotFoundError):
                os.rename(root, self.store.lease.new_path())
        listings: dict[str, dict[str, str]] = {root: {}}
        for path, entry in sorted(tree.items()):
            file = f"{root}/{path}"
            parent, _, base = file.rpartition("/")
            listings[parent][base] = entry.kind
            if entry.kind == FILE:
                self.store.wrote(file, entry.blob)
                if entry.size >= _LARGE:
                    self.large[file] = entry.blob
            else:
                self.store.wrote(file, is_durable=False)
            if entry.kind == FOLDER:
                listings[file] = {}
        self._probe.listings.update(listings)
