"""The names, modes and bytes of a tree, and how two trees differ."""

import hashlib
import os
import stat
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

Snapshot = dict[str, list[str]]  # path: [mode, digest or link target], in the shape that JSON gives back


class Difference(NamedTuple):
    path: str
    aspect: str  # "name", "mode" or "bytes"
    detail: str


def walk(root: Path, folder: str, skip: Collection[str] = ()) -> Iterator[tuple[str, os.stat_result]]:
    """Everything below `root / folder`, named relative to `root`. Links are not followed."""
    for name in sorted(os.listdir(root / folder)):
        path = f"{folder}/{name}"
        if path in skip:
            continue
        status = os.lstat(root / path)
        yield path, status
        if stat.S_ISDIR(status.st_mode):
            yield from walk(root, path, skip)


def take(root: Path, entries: Mapping[str, os.stat_result]) -> Snapshot:
    return {
        path: [stat.filemode(status.st_mode), _content(root / path, status.st_mode)]
        for path, status in entries.items()
    }


def _content(path: Path, mode: int) -> str:
    if stat.S_ISLNK(mode):
        return os.readlink(path)
    if stat.S_ISREG(mode):
        return hashlib.sha256(path.read_bytes()).hexdigest()[:20]
    return ""


def differences(plain: Snapshot, other: Snapshot) -> Iterator[Difference]:
    for path in sorted(plain.keys() | other.keys()):
        if path not in plain or path not in other:
            yield Difference(path, "name", "is missing" if path in plain else "is extra")
            continue
        (plain_mode, plain_content), (mode, content) = plain[path], other[path]
        if mode != plain_mode:
            yield Difference(path, "mode", f"is {mode}, not {plain_mode}")
        if content != plain_content:
            yield Difference(path, "bytes", "has other bytes")
