"""Put files into the workspace: each whole or not at all, and never through a link.

Paths are relative to `root`. A link may come from a recipe or a cloned repository, and lead anywhere.
"""

import errno
import os
import shutil
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress


def make_folder(root: str, path: str) -> None:
    for name in filter(None, path.split("/")):
        root = os.path.join(root, name)
        with suppress(FileExistsError):
            os.mkdir(root)
        if not stat.S_ISDIR(os.lstat(root).st_mode):
            raise OSError(errno.ENOTDIR, "a file or a link stands in the place of this folder", root)


def write(root: str, path: str, data: bytes) -> None:
    with _replacing(root, path) as temporary, open(temporary, "xb") as file:
        file.write(data)


def copy(root: str, path: str, source: str) -> None:
    """A copy of a file or link in the store that is the user's to change."""
    with _replacing(root, path) as temporary:
        mode = os.lstat(source).st_mode
        if stat.S_ISLNK(mode):
            os.symlink(os.readlink(source), temporary)
        else:
            os.close(os.open(temporary, os.O_CREAT | os.O_EXCL, 0o777 if mode & stat.S_IXUSR else 0o666))
            shutil.copyfile(source, temporary)


def remove(root: str, path: str) -> None:
    """Remove a file, and the folders that this leaves empty."""
    folder = os.path.dirname(os.path.join(root, path))
    if os.path.realpath(folder) != folder:
        return
    with suppress(FileNotFoundError):
        os.unlink(os.path.join(root, path))
    with suppress(OSError):
        while path := os.path.dirname(path):
            os.rmdir(os.path.join(root, path))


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
