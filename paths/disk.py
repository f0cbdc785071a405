"""The few questions asked of the real file system, and stamps that tell when an answer may have changed."""

import errno
import os
import stat
import time
from collections.abc import Iterator

from paths.patterns import Patterns

Stamp = tuple[int, ...]

FILE, FOLDER, LINK = "file", "folder", "link"

_KINDS = {stat.S_IFREG: FILE, stat.S_IFDIR: FOLDER, stat.S_IFLNK: LINK}
_NOT_THERE = {errno.ENOENT, errno.ENOTDIR, errno.EACCES, errno.ENAMETOOLONG, errno.ELOOP}
_CLOCK_REALTIME_COARSE = 5  # the clock that the kernel stamps files with
_SECOND = 10**9


def stamp(status: os.stat_result) -> Stamp:
    """Changes with every write: no user can set ctime, and a replaced file has another inode."""
    return (status.st_ctime_ns, status.st_mtime_ns, status.st_size, status.st_ino, status.st_dev)


def settle(status: os.stat_result) -> bool:
    """Wait until the clock tick of the last change is over, so that any further write changes the stamp.

    Call it before reading. False if the change lies in the future, where no wait would help.
    """
    tick = 1 if status.st_ctime_ns % _SECOND else 2 * _SECOND  # some file systems keep whole seconds
    while (wait := status.st_ctime_ns + tick - time.clock_gettime_ns(_CLOCK_REALTIME_COARSE)) > 0:
        if wait > tick + _SECOND // 10:
            return False
        time.sleep(max(wait / _SECOND, 0.001))
    return True


def kind_of(status: os.stat_result | None) -> str | None:
    """None for what is absent, and for devices, sockets and FIFOs, which are never served."""
    return _KINDS.get(stat.S_IFMT(status.st_mode)) if status else None


def join(folder: str, name: str) -> str:
    """Join normalised paths, where "" is the top."""
    if not folder or not name:
        return folder or name
    return folder + name if folder == "/" else f"{folder}/{name}"


def below(path: str, folder: str) -> str | None:
    """`path` relative to `folder` ("" for the folder itself), or None if it lies outside."""
    if path == folder:
        return ""
    prefix = folder if folder in ("", "/") else f"{folder}/"
    return path[len(prefix) :] if path.startswith(prefix) else None


class Disk:
    """Asks afresh each time. What the user may not look at is absent; any other error is raised."""

    def lstat(self, path: str) -> os.stat_result | None:
        try:
            return os.lstat(path)
        except OSError as error:
            if error.errno in _NOT_THERE:
                return None
            raise

    def readlink(self, path: str) -> str:
        return os.readlink(path)

    def entries(self, folder: str) -> dict[str, str]:
        """The kind of each name in `folder`."""
        found = {}
        try:
            with os.scandir(folder) as scan:
                for entry in scan:
                    if entry.is_symlink():
                        found[entry.name] = LINK
                    elif entry.is_dir():
                        found[entry.name] = FOLDER
                    elif entry.is_file():
                        found[entry.name] = FILE
        except OSError as error:
            if error.errno not in _NOT_THERE:
                raise
        return found

    def find(
        self, root: str, wanted: Patterns, ignored: Patterns, start: str = ""
    ) -> Iterator[tuple[str, str]]:
        """(path, kind) of all that matches below `start`, in no order. Follows no link."""
        pending = [start]
        while pending:
            folder = pending.pop()
            for name, kind in self.entries(join(root, folder)).items():
                path = join(folder, name)
                matches = wanted.matches(path)
                enter = kind == FOLDER and wanted.may_hold(path)
                if (matches or enter) and not ignored.matches(path):
                    if matches:
                        yield path, kind
                    if enter:
                        pending.append(path)


def withheld_by(mode: int) -> int:
    """The mode bits of those, among the group and others, who may not read the file."""
    return (0 if mode & 0o040 else 0o070) | (0 if mode & 0o004 else 0o007)
