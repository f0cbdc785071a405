"""Finds the project of a build with no manifest. Paths here are absolute, with no link in their folders."""

import os
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache

from hermetic import folders_above
from hermetic.boundary.system import in_toolchain, is_shared
from hermetic.errors import UsageError
from hermetic.probe import Probe
from hermetic.source import Source
from paths import below, join

_LIBRARY = re.compile(r"\.(?:a|so(?:\.\d+)*)\Z")
_DEEPEST = 200  # folders; deeper paths are left out of the search for the root


@dataclass(frozen=True)
class Project:
    tops: tuple[str, ...]  # the one that holds the build folder comes first

    def __post_init__(self) -> None:
        if "/" in self.tops:
            raise UsageError("the whole machine cannot be the project; build in a folder of its own")

    @property
    def root(self) -> str:
        return self.tops[0] if len(self.tops) == 1 else "/"

    @property
    def folders(self) -> tuple[str, ...]:
        return ("",) if len(self.tops) == 1 else tuple(top[1:] for top in self.tops)

    def relative(self, path: str) -> str | None:
        """`path` relative to the root, or None if it is no part of the project."""
        if len(self.tops) == 1:
            return below(path, self.tops[0])
        return path[1:] if any(below(path, top) is not None for top in self.tops) else None

    def lies_in(self, folder: str) -> bool:
        return any(below(top, folder) is not None for top in self.tops)


def find_project(
    source: Source,
    build_folder: str,
    sources: Iterable[str],
    outputs: Iterable[str],
    searched: Collection[str],
) -> Project:
    """The git top level, else the folder that holds the build and its sources. --root overrides both.

    `searched` are folders such as -I names: one that contains the build folder belongs to the project.
    """
    probe = source.probe
    if source.root:
        return Project(_outermost([build_folder, probe.realpath(source.root)]))

    @cache
    def region(folder: str) -> str | None:
        """The outermost folder above `folder` that could still be one project."""
        return None if is_shared(probe, folder) else region(os.path.dirname(folder)) or folder

    @cache
    def checkout(folder: str) -> str | None:
        if is_shared(probe, folder):
            return None
        return folder if probe.lstat(f"{folder}/.git") else checkout(os.path.dirname(folder))

    def candidates(folders: Iterable[str]) -> set[str]:
        fit = {folder for folder in set(folders) if folder.count("/") < _DEEPEST and region(folder)}
        return {
            folder for folder in fit if not in_toolchain(folder) or region(folder) == region(build_folder)
        }

    host = tuple(f"{path}/" for path in source.host_paths if below(build_folder, path) is None)
    own = (path for path in sources if not f"{path}/".startswith(host) and not _is_installed(probe, path))
    around = (folder for folder in searched if below(build_folder, folder) is not None)
    read = candidates([*map(os.path.dirname, own), *around])
    if top := checkout(build_folder):
        read = {folder for folder in read if below(folder, top) is not None} or read
    regions = {region(build_folder) or build_folder: [checkout(build_folder) or build_folder]}
    for folder in sorted(read | candidates(map(os.path.dirname, outputs))):
        regions.setdefault(region(folder) or folder, []).append(checkout(folder) or folder)
    return Project(_outermost([os.path.commonpath(folders) for folders in regions.values()]))


def tracked_files(probe: Probe, folder: str) -> list[str]:
    """What git tracks below `folder`, relative to it. Nothing if there is no git or no repository."""
    import subprocess  # slow to load

    top = next((above for above in folders_above(folder) if probe.lstat(join(above, ".git"))), None)
    if top is None:
        return []
    with suppress(OSError):
        probe.read(f"{top}/.git/index", 0)  # so that `git add` counts as a change
    command = ["git", "-c", "core.fsmonitor=false", "-C", folder, "ls-files", "-z"]
    try:
        listed = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL).stdout
    except OSError:
        return []
    return os.fsdecode(listed).split("\0")[:-1]


def is_source(probe: Probe, path: str) -> bool:
    return os.path.isfile(path) and not _is_installed(probe, path)


def _is_installed(probe: Probe, path: str) -> bool:
    """Libraries and programs are inputs too, but where they lie says nothing about the project."""
    if os.path.dirname(path).endswith("/bin"):
        status = probe.lstat(path)
        return bool(status and status.st_mode & 0o111)
    return bool(_LIBRARY.search(path))


def _outermost(folders: list[str]) -> tuple[str, ...]:
    """Each folder once, or in its place the one that contains it."""
    holders = (min((top for top in folders if below(each, top) is not None), key=len) for each in folders)
    return tuple(dict.fromkeys(holders))
