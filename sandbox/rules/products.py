"""For builds whose steps write in the project: who makes which path, and what has been made so far.

Steps are numbered so that each comes after those it depends on. A set of steps is a bit mask.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

from paths import FOLDER
from sandbox.rules.shown import A_FOLDER, ABSENT, NO_EDGE, Shown


@dataclass(frozen=True)
class Step:
    number: int
    upstream: int  # the steps that it has a path to
    undeclared_deps: int = 0  # those whose outputs it is served although it has none
    shown: frozenset[str] = frozenset()  # outputs of its own whose old version on disk it may update
    hidden: frozenset[str] = frozenset()  # undeclared outputs of its own, whose old version it must not see


class Products:
    """Overrules the disk, so that a step sees the same whatever an earlier build has left there."""

    def __init__(
        self, claims: Mapping[str, int], folders: Iterable[str], leftovers: Iterable[str], outside: int = 0
    ) -> None:
        """`folders` are to be there from the start, as are the parents of the claims."""
        self._claims = claims  # declared output -> step
        self.leftovers = set(leftovers)  # what earlier builds have left, and no step declares
        self._outside = outside  # the steps that run without the sandbox, and so write on the disk
        self._made: dict[str, dict[int, Shown]] = {}
        self._made_by: dict[int, list[str]] = {}
        self._names: dict[str, set[str]] = defaultdict(set)
        self._scaffold: set[str] = set()  # folders that are there before any step runs
        given = set(folders)
        for path in [*given, *(claim.rpartition("/")[0] for claim in claims)]:
            while path and path not in self._scaffold:
                self._scaffold.add(path)
                path, _, name = path.rpartition("/")
                self._names[path].add(name)
        # A step whose whole job is `mkdir obj` must not find obj there.
        self._to_make = {path: claims[path] for path in claims.keys() & self._scaffold - given}
        for claim, owner in claims.items() if self._to_make else ():
            while claim := claim.rpartition("/")[0]:
                if self._to_make.get(claim) == owner:
                    del self._to_make[claim]

    def publish(self, step: int, made: Mapping[str, Shown]) -> None:
        for path in self._made_by.pop(step, ()):
            del self._made[path][step]
        self._made_by[step] = list(made)
        for path, shown in made.items():
            self._made.setdefault(path, {})[step] = shown
            folder, _, name = path.rpartition("/")
            self._names[folder].add(name)

    def claimant(self, path: str) -> int | None:
        while path and path not in self._claims:
            path = path.rpartition("/")[0]
        return self._claims.get(path)

    def maker(self, path: str) -> int | None:
        owner = self.claimant(path)
        return max(self.makers(path), default=None) if owner is None else owner

    def makers(self, path: str) -> list[int]:
        """The steps that have made `path` so far."""
        return [step for step, shown in self._made.get(path, {}).items() if shown.kind]

    def is_scaffold(self, path: str) -> bool:
        return path in self._scaffold

    def names(self, folder: str) -> set[str]:
        return self._names.get(folder, set())

    def look(self, path: str, step: Step, recording: bool) -> Shown | None:
        """None if `path` is a matter for the disk."""
        if path in step.hidden:
            return ABSENT
        if path in self._scaffold:
            return ABSENT if self._to_make.get(path) == step.number else A_FOLDER
        made = self._made.get(path, {})
        for maker in sorted(made, reverse=True):
            if step.upstream >> maker & 1:
                return made[maker]
            if step.undeclared_deps >> maker & 1 and made[maker].kind:
                return A_FOLDER if made[maker].kind == FOLDER else made[maker]._replace(verdict=NO_EDGE)
        owner = self.claimant(path)
        if owner is None:
            return ABSENT if path in self.leftovers else None
        if path in step.shown or (step.upstream & self._outside) >> owner & 1:
            return None
        if owner == step.number or step.upstream >> owner & 1:
            return ABSENT
        # A recording run is repeated with this file served, so the two modes must not share this fact.
        return Shown(
            None, NO_EDGE, target="wanted" if recording and not step.undeclared_deps >> owner & 1 else ""
        )
