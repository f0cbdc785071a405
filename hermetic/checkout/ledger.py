"""Which files hermetic has written in a folder of the user's. One that was edited since is the user's."""

import os
from contextlib import suppress
from typing import NamedTuple

from hermetic.checkout import staging
from hermetic.graph import OUT_FOLDER
from hermetic.probe import Probe, digest_of
from hermetic.store import codec
from hermetic.store.trees import Entry
from paths import FILE, LINK, join, kind_of

_HEADER = "hermetic-placed 1"
BESIDE_LINKS = f"{OUT_FOLDER}/.placed"  # a manifest's ledgers are here, where they outlive the store


class Placed(NamedTuple):
    signature: str
    owner: str  # the target that made it


def signature(entry: Entry) -> str:
    return f"{entry.kind}:{entry.blob or entry.target}"


def in_store(store: str, name: str) -> str:
    """The file of a ledger that is kept in the store."""
    return f"{store}/build/placed/{digest_of(os.fsencode(name))}"


class Ledger:
    def __init__(self, root: str, file: str, probe: Probe) -> None:
        """Its paths are relative to `root`."""
        self.root = root
        self.probe = probe
        self._file = file
        self._changes: dict[str, Placed | None] = {}
        self.placed = self._read()

    def _read(self) -> dict[str, Placed]:
        self.probe.forget([self._file])
        if kind_of(self.probe.lstat(self._file)) != FILE:
            return {}
        try:
            with open(self._file, "rb") as file:
                rows = codec.unseal(_HEADER, file.read()) or []
        except OSError:
            return {}
        # A ledger may have come with a cloned repository, so no path in it may lead out of the root.
        return {
            row[0]: Placed(row[1], row[2])
            for row in rows
            if len(row) == 3 and {"", ".", ".."}.isdisjoint(row[0].split("/")) and "\0" not in row[0]
        }

    def on_disk(self, path: str) -> str | None:
        """The signature of what is at `path`, as the probe last saw it. None if there is nothing."""
        probe, real = self.probe, join(self.root, path)
        if (status := probe.lstat(real)) is None:
            return None
        kind = kind_of(status)
        try:
            content = probe.digest(real) if kind == FILE else probe.readlink(real) if kind == LINK else ""
        except OSError:
            content = "unreadable"
        return f"{kind}:{content}"

    def is_ours(self, path: str) -> bool:
        return path in self.placed and self.on_disk(path) == self.placed[path].signature

    def note(self, path: str, placed: Placed | None) -> None:
        if self.placed.get(path) != placed:
            self._changes[path] = placed
            if placed:
                self.placed[path] = placed
            else:
                del self.placed[path]

    def save(self) -> None:
        """Keeps what another build has noted meanwhile. A lost ledger only makes hermetic more careful."""
        if self._changes:
            merged = self._read() | self._changes
            self.placed = {path: placed for path, placed in merged.items() if placed}
            self._changes = {}
            with suppress(OSError):
                os.makedirs(os.path.dirname(self._file), exist_ok=True)
                rows = sorted((path, *placed) for path, placed in self.placed.items())
                staging.write(self._file, codec.seal(_HEADER, rows))
            self.probe.wrote(self._file)
