"""Tells which files of the checkout an earlier build has plainly left there.

`hermetic.engine.leftovers` explains what is done about them.
"""

import os
import re
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from paths import FILE, Disk, Stamp, below, join, kind_of, settle, stamp
from sandbox.rules.git import GIT, IgnoreFile

_COMPILED_NAME = re.compile(
    r"\.(?:[oa]|lo|la|ko|so(?:\.\d+)*|dylib|dll|exe|gch|pch|pcm|bc|rlib|rmeta|wasm"
    r"|class|jar|pyc|elc|beam|hi|cm[ioxa])\Z"
)
_CACHE_TAG = "CACHEDIR.TAG"  # cargo, mypy and others mark the folders that they can make again with it


class Age(IntEnum):
    """How much older than the sources a file is shown."""

    SOURCE = 0
    DISPOSABLE = 1  # git ignores it, or it lies in a folder that is marked as a cache
    COMPILED = 2  # the oldest, since its source may be disposable too


def is_compiled(real: str, executable: bool) -> bool:
    """Whether the file at `real` is plainly a compiler's output: by its name, or as a native program."""
    if _COMPILED_NAME.search(real):
        return True
    return executable and _read(real, 4) == b"\x7fELF"


def _read(real: str, most: int) -> bytes:
    """Nothing, if it is no file that we may read."""
    try:
        with open(real, "rb", 0, opener=lambda path, flags: os.open(path, flags | os.O_NONBLOCK)) as file:
            return file.read(most) or b""
    except (FileNotFoundError, IsADirectoryError, PermissionError):
        return b""


@lru_cache(maxsize=256)
def _ignore_file(real: str, version: Stamp) -> IgnoreFile:
    return IgnoreFile(os.fsdecode(_read(real, 1 << 20)))


class _Folder(NamedTuple):
    disposable: bool
    ignore_files: tuple[tuple[str, IgnoreFile], ...]  # with the real folder of each, nearest first


class Leftovers:
    """Sorts the checkout's files into sources and leftovers.

    Paths are relative to the root. What is learned of a folder is kept until `forget`.
    """

    def __init__(self, root: str, disk: Disk) -> None:
        self._root = root
        self._disk = disk
        self._folders: dict[str, _Folder] = {}

    def forget(self) -> None:
        self._folders.clear()

    def age(self, path: str, executable: bool) -> Age:
        if is_compiled(join(self._root, path), executable):
            return Age.COMPILED
        return Age.DISPOSABLE if self.is_disposable(path, is_folder=False) else Age.SOURCE

    def is_disposable(self, path: str, is_folder: bool) -> bool:
        """Whether a clean checkout lacks it: git ignores it, or its folder is marked as a cache."""
        return self._folder(path).disposable if is_folder else self._is_ignored(path, is_folder)

    def _is_ignored(self, path: str, is_folder: bool) -> bool:
        parent = self._folder(path.rpartition("/")[0])
        if parent.disposable:
            return True
        for folder, ignore_file in parent.ignore_files:
            verdict = ignore_file.ignores(join(self._root, path)[len(folder) :].lstrip("/"), is_folder)
            if verdict is not None:
                return verdict
        return False

    def _folder(self, path: str) -> _Folder:
        if (known := self._folders.get(path)) is None:
            self._folders[path] = known = self._examine(path)
        return known

    def _examine(self, path: str) -> _Folder:
        real = join(self._root, path)
        if path and (self._is_ignored(path, True) or self._disk.lstat(join(real, _CACHE_TAG))):
            return _Folder(True, ())
        above = self._folder(path.rpartition("/")[0]).ignore_files if path else self._rules_above()
        rules = self._rules_in(join(real, ".gitignore"))
        # A release archive may come with a .gitignore that names files which it ships, such as `configure`.
        if rules and (above or repository_of(self._disk, real)):
            return _Folder(False, ((real, rules), *above))
        return _Folder(False, above)

    def _rules_in(self, file: str) -> IgnoreFile | None:
        status = self._disk.lstat(file)
        if status is None or kind_of(status) != FILE:
            return None
        settle(status)
        return _ignore_file(file, stamp(status))

    def _rules_above(self) -> tuple[tuple[str, IgnoreFile], ...]:
        """Those that the repository has outside the root. None, if they ignore the root itself."""
        if (top := repository_of(self._disk, self._root)) is None:
            return ()
        folders = [self._root]
        while folders[-1] != top:
            folders.append(os.path.dirname(folders[-1]))
        files = [*((up, ".gitignore") for up in folders[1:]), (top, f"{GIT}/info/exclude")]
        found = tuple((up, rules) for up, name in files if (rules := self._rules_in(join(up, name))))
        inner = ((rules, below(folder, up)) for up, rules in found for folder in folders)
        return () if any(path and rules.ignores(path, True) for rules, path in inner) else found


def repository_of(disk: Disk, folder: str) -> str | None:
    """The nearest folder, at or above this one, that has a .git."""
    while not os.path.lexists(join(folder, GIT)):
        disk.lstat(join(folder, GIT))  # noted only while absent, since git changes it all the time
        if folder == "/":
            return None
        folder = os.path.dirname(folder)
    return folder
