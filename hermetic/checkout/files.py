"""Put files into the workspace: each whole or not at all, and never through a link.

Paths are relative to `root`. A link may come from a recipe or a cloned repository, and lead anywhere.
"""

import errno
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from hermetic.probe import Probe, digest_of
from hermetic.store.trees import Entry
from sandbox import FILE, FOLDER, LINK, join, kind_of


def make_folder(root: str, path: str) -> None:
    for name in filter(None, path.split("/")):
        root = os.path.join(root, name)
        with suppress(FileExistsError):
            os.mkdir(root)
        if not stat.S_ISDIR(os.lstat(root).st_mode):
            raise OSError(errno.ENOTDIR, "a file or a link stands in the place of this folder", root)


def holds(probe: Probe, root: str, path: str, entry: Entry) -> bool:
    """Whether `path` is just what `entry` describes."""
    file = join(root, path)
    status = probe.lstat(file)
    if status is None or kind_of(status) != entry.kind:
        return False
    if entry.kind == FILE:
        same_mode = bool(status.st_mode & stat.S_IXUSR) == entry.executable
        return same_mode and status.st_size == entry.size and probe.digest(file) == entry.blob
    return entry.kind == FOLDER or probe.readlink(file) == entry.target


def entry_of(data: bytes) -> Entry:
    return Entry(FILE, digest_of(data), len(data))


def put(probe: Probe, root: str, path: str, entry: Entry, content: str | bytes) -> None:
    """Make `path` hold `entry`, unless it does. A file's `content` is its bytes, or a file to copy."""
    if holds(probe, root, path, entry):
        return
    if entry.kind == FOLDER:
        make_folder(root, path)
    else:
        with _replacing(root, path) as temporary:
            _create(temporary, entry, content)
    probe.wrote(join(root, path), entry.blob)


def _create(file: str, entry: Entry, content: str | bytes) -> None:
    if entry.kind == LINK:
        os.symlink(entry.target, file)
        return
    mode = 0o777 if entry.executable else 0o666
    with open(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb") as stream:
        if isinstance(content, bytes):
            stream.write(content)
        else:
            with open(content, "rb") as source:
                shutil.copyfileobj(source, stream)


def remove(probe: Probe, root: str, path: str) -> None:
    """Remove a file, a link or an empty folder, and the folders below `root` that this leaves empty."""
    file = join(root, path)
    if os.path.realpath(os.path.dirname(file)) != os.path.dirname(file):
        return
    with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError):
        os.unlink(file)
    while path:
        with suppress(OSError):
            os.rmdir(join(root, path))
            probe.forget([join(root, path)])
        path = os.path.dirname(path)
    probe.wrote(file)


@contextmanager
def _replacing(root: str, path: str) -> Iterator[str]:
    make_folder(root, os.path.dirname(path))
    temporary = os.path.join(root, os.path.dirname(path), f".hermetic-{os.urandom(8).hex()}")
    try:
        yield temporary
        os.replace(temporary, os.path.join(root, path))
    finally:
        with suppress(FileNotFoundError):
            os.unlink(temporary)
