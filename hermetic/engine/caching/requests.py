"""The answers to `source` and `glob`. The protocol and trace validation both get them here."""

import os
from collections.abc import Callable, Iterable

from hermetic.probe import MAX_LINKS, FileChangedError, Probe, digest_of
from hermetic.store import codec
from paths import FILE, FOLDER, LINK, Patterns, below, escape, join, kind_of
from sandbox.rules.view import ProjectView

_MATCHES = "hermetic-matches 1"


class Found:
    """The files that a request matches. A trace holds the hash of their list."""

    def __init__(self, matches: dict[str, str], problem: str | None = None, blob: str = "") -> None:
        self.matches = matches  # path -> its kind and content
        self.problem = problem
        self.listing = codec.encode(_MATCHES, [*matches.items(), *([("", problem)] if problem else [])])
        self.value = digest_of(self.listing)
        self.blob = blob or self.value
        self.grants = () if problem else tuple(matches)


def decode_matches(listing: bytes) -> dict[str, str] | None:
    rows = codec.decode(_MATCHES, listing)
    return None if rows is None else {row[0]: row[-1] for row in rows if row[0]}


class Sources:
    def __init__(self, project: ProjectView, probe: Probe) -> None:
        self._project = project
        self._root = project.layout.root
        self.mount = project.layout.mount
        self._probe = probe
        self._globs: dict[str, Found] = {}

    def source(self, path: str) -> Found:
        """Follows links a step at a time, and only inside the workspace."""
        return self._with_retry(self._source, path)

    def glob(self, pattern: str) -> Found:
        if pattern not in self._globs:
            self._globs[pattern] = self._with_retry(self._glob, pattern)
        return self._globs[pattern]

    def forget(self) -> None:
        self._globs.clear()

    def _with_retry(self, find: Callable[[str], Found], key: str) -> Found:
        try:
            return find(key)
        except FileChangedError:
            self._probe.disturb()
            return find(key)

    def _source(self, path: str) -> Found:
        pending, here, followed = path.split("/")[::-1], "", 0
        links: dict[str, str] = {}
        kind: str | None = FOLDER
        while pending:
            name = pending.pop()
            if kind != FOLDER:
                return Found(links, "is not in the workspace")
            if name == "..":
                if not here:
                    return Found(links, "leads out of the workspace")
                here = here.rpartition("/")[0]
            elif name not in ("", "."):
                step = join(here, name)
                real = join(self._root, step)
                kind = None if self._project.ignored.matches(step) else kind_of(self._probe.lstat(real))
                if kind != LINK:
                    here = step
                    continue
                if (followed := followed + 1) > MAX_LINKS:
                    return Found(links, "is a loop of links")
                target = self._probe.readlink(real)
                links[step] = f"{LINK}:{target}"
                if target.startswith("/"):
                    inner = below(target, self.mount)
                    if (inner := below(target, self._root) if inner is None else inner) is None:
                        return Found(links, "leads out of the workspace")
                    here, target = "", inner
                pending += target.split("/")[::-1]
                kind = FOLDER
        if kind is None:
            return Found(links, "is not in the workspace")
        if kind == FOLDER:
            return Found(links | self.glob(escape(here) or ".").matches)
        return Found(links | self._describe([(here, FILE)]), blob=self._probe.digest(join(self._root, here)))

    def _glob(self, pattern: str) -> Found:
        matches = self._probe.find(self._root, Patterns([pattern]), self._project.ignored)
        return Found(
            self._describe(sorted((match for match in matches if match[1] != FOLDER), key=_bytewise))
        )

    def _describe(self, files: Iterable[tuple[str, str]]) -> dict[str, str]:
        described = {}
        for path, kind in files:
            real = join(self._root, path)
            status = self._probe.lstat(real)
            if status is None:
                raise FileChangedError(real)
            if kind == LINK:
                described[path] = f"{LINK}:{self._probe.readlink(real)}"
            else:
                described[path] = f"{'exec' if status.st_mode & 0o100 else FILE}:{self._probe.digest(real)}"
        return described


def _bytewise(match: tuple[str, str]) -> bytes:
    return os.fsencode(match[0])
