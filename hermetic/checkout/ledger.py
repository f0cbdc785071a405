"""The undeclared outputs that earlier builds have put in the project, so that none is taken for a source."""

import os
from collections.abc import Container
from typing import NamedTuple

from hermetic.graph import Graph
from hermetic.probe import digest_of
from hermetic.store import codec
from hermetic.store.objects import Store
from hermetic.store.trees import Entry
from sandbox import FILE, FOLDER, LINK, join, kind_of

_HEADER = "hermetic-placed 1"


class Placed(NamedTuple):
    signature: str
    step: str


def signature(entry: Entry) -> str:
    return f"{entry.kind}:{entry.blob or entry.target}"


class Ledger:
    def __init__(self, graph: Graph, store: Store) -> None:
        self._root = graph.root
        self._store = store
        self._path = f"{store.root}/build/placed/{digest_of(os.fsencode(graph.file))}"
        rows = codec.unseal(_HEADER, store.read(self._path) or b"") or []
        self._saved = {row[0]: Placed(*row[1:]) for row in rows if len(row) == 3}
        # A file that someone has edited since is theirs now.
        self.placed = {path: was for path, was in self._saved.items() if self.on_disk(path) == was.signature}

    def on_disk(self, path: str) -> str | None:
        probe, real = self._store.probe, join(self._root, path)
        kind = kind_of(probe.lstat(real))
        try:
            content = probe.digest(real) if kind == FILE else probe.readlink(real) if kind == LINK else ""
        except OSError:
            content = "unreadable"
        return kind and f"{kind}:{content}"

    def leftovers(self, claims: Container[str]) -> set[str]:
        """What was placed, but for folders in which someone has put a file of their own."""
        found: set[str] = set()
        for path in sorted(self.placed, reverse=True):  # a folder after all that it holds
            is_folder = self.placed[path].signature.startswith(FOLDER)
            held = self._store.probe.entries(join(self._root, path)) if is_folder else {}
            if all(f"{path}/{name}" in found or f"{path}/{name}" in claims for name in held):
                found.add(path)
        return found

    def save(self) -> None:
        if self.placed != self._saved:
            rows = sorted((path, *placed) for path, placed in self.placed.items())
            self._store.write(self._path, codec.seal(_HEADER, rows))
            self._saved = dict(self.placed)
