"""What a run that writes in place is shown of the outputs of all such runs.

Each target is known by a number, and owns one folder of the project.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from paths import FOLDER
from sandbox.rules.shown import A_FOLDER, ABSENT, NO_EDGE, Shown


@dataclass(frozen=True)
class InPlaceGrant:
    """What one run that writes in place may see of the outputs."""

    number: int
    undeclared_deps: frozenset[int] = frozenset()  # the targets whose outputs it is served without an edge
    hidden: frozenset[str] = frozenset()  # files that it wrote earlier, outside its own folder


class Products:
    """Overrules the disk, so that a run sees the same whatever an earlier build has left there."""

    def __init__(self, owners: Mapping[str, int], folders: Iterable[str], leftovers: Iterable[str]) -> None:
        """`folders` are to be there from the start, as are the parents of the paths in `owners`."""
        self._owners = owners  # declared output -> target
        self.leftovers = set(leftovers)  # what earlier builds have left, and no target declares
        self._made: dict[str, dict[int, Shown]] = {}
        self._made_by: dict[int, list[str]] = {}
        self._names: dict[str, set[str]] = defaultdict(set)
        self._given_folders: set[str] = set()
        for path in [*folders, *(output.rpartition("/")[0] for output in owners)]:
            while path and path not in self._given_folders:
                self._given_folders.add(path)
                path, _, name = path.rpartition("/")
                self._names[path].add(name)

    def publish(self, target: int, made: Mapping[str, Shown]) -> None:
        """Note what a target has made, in place of what it made before."""
        for path in self._made_by.pop(target, ()):
            del self._made[path][target]
        self._made_by[target] = list(made)
        for path, shown in made.items():
            self._made.setdefault(path, {})[target] = shown
            folder, _, name = path.rpartition("/")
            self._names[folder].add(name)

    def owner(self, path: str) -> int | None:
        """The target that declares `path`, or a folder above it."""
        while path and path not in self._owners:
            path = path.rpartition("/")[0]
        return self._owners.get(path)

    def maker(self, path: str) -> int | None:
        """The owner of `path`, or else the last target that has made it."""
        owner = self.owner(path)
        return max(self.makers(path), default=None) if owner is None else owner

    def makers(self, path: str) -> list[int]:
        """The targets that have made `path` so far."""
        return list(self._made.get(path, ()))

    def is_given_folder(self, path: str) -> bool:
        """Whether it is a folder that is there before anything runs."""
        return path in self._given_folders

    def names(self, folder: str) -> set[str]:
        return self._names.get(folder, set())

    def look(self, path: str, grant: InPlaceGrant, recording: bool) -> Shown | None:
        """What the run finds at `path`. None if that is a matter for the disk."""
        if path in grant.hidden:
            return ABSENT
        if path in self._given_folders:
            return A_FOLDER
        made = self._made.get(path, {})
        if served := grant.undeclared_deps.intersection(made):
            shown = made[max(served)]
            return A_FOLDER if shown.kind == FOLDER else shown._replace(verdict=NO_EDGE)
        owner = self.owner(path)
        if owner is None:
            return ABSENT if path in self.leftovers else None
        if owner == grant.number:
            return ABSENT
        # A recording run is repeated with this file served, so the two modes must not share this fact.
        wanted = recording and owner not in grant.undeclared_deps
        return Shown(None, NO_EDGE, target="wanted" if wanted else "")
