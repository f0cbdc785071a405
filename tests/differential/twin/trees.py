"""Looks at the files of a tree, and compares two trees."""

import os
import stat
import time
import zlib
from collections import defaultdict

_BOOKKEEPING = {".git", ".hermetic", ".ninja_log", ".ninja_deps"}
_LONG_AGO = 1_500_000_000 * 10**9  # only a rule gives a file an earlier time


def next_tick(folder):
    """Wait until a new file is newer than all others, since the clock of file times is coarse."""
    clock, now = folder / "clock", time.time_ns()
    while True:
        clock.touch()
        if (tick := clock.stat().st_mtime_ns) > now:
            return tick
        time.sleep(0.001)


def content(path):
    """None if nothing is there."""
    if path.is_symlink():
        return f"-> {os.readlink(path)}"
    if not path.is_file():
        return None
    data = path.read_bytes()
    if path.name == "history":  # parallel steps append in any order
        data = b" ".join(sorted(data.split()))
    return repr(data) if len(data) < 100 else f"{len(data)} bytes with checksum {zlib.crc32(data):x}"


class Tree:
    """A project, with the folder around it into which steps install."""

    def __init__(self, root):
        self.root = root
        self._keys = {}  # random contents, each with a number by its first appearance

    def describe(self, since, keys):
        """A description of each path. `since` is when the build began, and `keys` are the random files."""
        paths = {path: path.lstat() for path in self._walk(self.root.parent)}
        names, links = {path: os.path.relpath(path, self.root) for path in paths}, defaultdict(list)
        for path, status in paths.items():
            links[status.st_ino].append(names[path])
        described = {}
        for path, status in paths.items():
            text = content(path)
            if names[path] in keys:
                text = f"key {self._keys.setdefault(text, len(self._keys))}"
            words = [stat.filemode(status.st_mode), text]
            if stat.S_ISREG(status.st_mode):
                words += _details(status, since, links[status.st_ino])
            described[names[path]] = ", ".join(filter(None, words))
        return described

    def _walk(self, folder):
        for path in sorted(folder.iterdir()):
            if path.name not in _BOOKKEEPING:
                yield path
                if path.is_dir() and not path.is_symlink():
                    yield from self._walk(path)


def _details(status, since, names):
    time = status.st_mtime_ns
    yield f"dated {time}" if time < _LONG_AGO else "written in this build" if time >= since else "older"
    if status.st_nlink > 1:
        yield f"{status.st_nlink} links: {' '.join(names)}"
    if status.st_size > 100_000 > status.st_blocks * 512:
        yield "with holes"


def differences(subject, twin):
    for path in sorted(subject.keys() | twin.keys()):
        if subject.get(path) != twin.get(path):
            yield f"{path} is [{subject.get(path, 'absent')}], and in the twin [{twin.get(path, 'absent')}]"
