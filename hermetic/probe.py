"""A build's access to files and the environment: each question is asked once, and its answer is noted.

Front ends and cache checks read files and the environment only through a probe. Its notes are what lets
the next build see what has changed.
"""

import os
from collections.abc import Iterable
from hashlib import blake2b

from paths import FOLDER, LINK, Disk, Stamp, kind_of, settle, stamp

ALWAYS_IGNORED = ("**/.git", "**/__pycache__", "**/.hermetic", "**/hermetic-out")

MAX_LINKS = 40  # as the kernel follows in one path


class FileChangedError(OSError):
    """The file is no longer the one that was looked at."""

    def __init__(self, path: str) -> None:
        super().__init__(None, "changed while it was being read", path)


def hasher(data: bytes = b"") -> blake2b:
    return blake2b(data, digest_size=32)


def digest_of(data: bytes) -> str:
    return hasher(data).hexdigest()


class Probe(Disk):
    def __init__(self) -> None:
        self.hashes: dict[str, tuple[Stamp, str]] = {}  # outlives the build, in the store
        self.hashed = 0  # how many entries of `hashes` are new
        self.hashed_bytes = 0  # and the size of their files
        self.restart()

    def restart(self) -> None:
        """Drop the notes. Hashes stay, as each carries its own stamp."""
        self.statuses: dict[str, os.stat_result | None] = {}
        self.new_notes: list[str] = []  # the paths added to `statuses`, for whoever keeps an index of it
        self.texts: set[str] = set()  # the files whose content bears on the whole build, such as the manifest
        self.forgotten: set[str] = set()  # the paths whose notes were dropped, if only for a while
        self.listings: dict[str, dict[str, str]] = {}
        self.environment: dict[str, str | None] = {}
        self.steady = True  # False if a repeat of the build could differ although the notes still hold
        self.disturbed = False  # True once they have been dropped in mid-build

    def getenv(self, name: str) -> str | None:
        return self.environment.setdefault(name, os.environ.get(name))

    def lstat(self, path: str) -> os.stat_result | None:
        return self.statuses[path] if path in self.statuses else self._note(path)

    def _note(self, path: str) -> os.stat_result | None:
        self.statuses[path] = status = super().lstat(path)
        self.new_notes.append(path)
        return status

    def kind(self, path: str) -> str | None:
        """What `path` is once its links are followed."""
        return kind_of(self.lstat(self.realpath(path)))

    def readlink(self, path: str) -> str:
        self.lstat(path)
        return super().readlink(path)

    def realpath(self, path: str) -> str:
        """As os.path.realpath, noting each link on the way."""
        pending = os.path.join(os.getcwd() if path[:1] != "/" else "/", path).split("/")[::-1]
        real, links = "", 0
        while pending:
            name = pending.pop()
            if name == "..":
                real = real.rpartition("/")[0]
            elif name not in ("", "."):
                step = f"{real}/{name}"
                if links < MAX_LINKS and kind_of(self.lstat(step)) == LINK:
                    links += 1
                    target = self.readlink(step)
                    pending += target.split("/")[::-1]
                    real = "" if target.startswith("/") else real
                else:
                    real = step
        return real or "/"

    def entries(self, folder: str) -> dict[str, str]:
        if (listing := self.listings.get(folder)) is None:
            status = self._note(folder)
            if status and not settle(status):
                self.steady = False
            self.listings[folder] = listing = super().entries(folder) if kind_of(status) == FOLDER else {}
        return listing

    def read(self, path: str, limit: int) -> bytes:
        """The file's bytes, but at most `limit` + 1 of them. Follows links; raises OSError."""
        self.texts.add(real := self.realpath(path))
        status = self.lstat(real)
        if status and not settle(status):
            self.steady = False
        with open(path, "rb") as file:
            return file.read(limit + 1)

    def digest(self, path: str, version: Stamp | None = None) -> str:
        """The blob id of a file as this probe saw it, or as `version` stamps it. Raises OSError."""
        if version is None:
            status = self.lstat(path)
            version = stamp(status) if status else ()
        known = self.hashes.get(path)
        if known and known[0] == version:
            return known[1]
        with open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb", buffering=0) as file:
            settled = settle(os.fstat(file.fileno()))
            content = hasher()
            while chunk := file.read(1 << 18):
                content.update(chunk)
            if stamp(os.fstat(file.fileno())) != version:
                raise FileChangedError(path)
        if settled:
            self.keep_hash(path, version, content.hexdigest())
        else:
            self.steady = False
        return content.hexdigest()

    def wrote(self, path: str, digest: str | None = None) -> None:
        """Note what this build has just put at `path`, so that it is not hashed again."""
        self.listings.pop(path, None)
        status = self._note(path)
        if status and digest:
            self.keep_hash(path, stamp(status), digest)

    def keep_hash(self, path: str, version: Stamp, digest: str) -> None:
        self.hashes[path] = (version, digest)
        self.hashed += 1
        self.hashed_bytes += version[2]

    def made_folder(self, path: str) -> None:
        """Note a folder of our own, which every view ignores, so that making it counts as no change."""
        parent, name = os.path.split(path)
        if self.statuses.get(path, True) is None and path != "/":
            self.wrote(path)
            self.made_folder(parent)
        if (before := self.listings.get(parent)) is not None and name not in before:
            self.forget([parent])
            if self.entries(parent) != before | {name: FOLDER}:
                self.disturb()

    def disturb(self) -> None:
        """Something has changed in mid-build: ask everything afresh from now on."""
        self.statuses.clear()
        self.listings.clear()
        self.steady = False
        self.disturbed = True

    def refresh(self, paths: Iterable[str]) -> None:
        """Take the notes of these paths again."""
        for path in paths:
            if self.listings.pop(path, None) is None:
                self._note(path)
            else:
                self.entries(path)

    def forget(self, paths: Iterable[str]) -> None:
        for path in paths:
            self.forgotten.add(path)
            self.statuses.pop(path, None)
            self.listings.pop(path, None)
