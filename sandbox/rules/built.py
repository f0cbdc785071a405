"""What a run is shown of the targets among its inputs: their outputs, at their own paths in the project."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple, Protocol

from paths import FOLDER, Disk, Patterns, below, join
from sandbox.rules.shown import A_FOLDER, Shown, as_on_disk


class Placed(NamedTuple):
    """One target's outputs, and where they go."""

    base: str  # the folder of the project that their paths start from
    folder: str  # where the store has them
    hides: tuple[str, ...]  # patterns for the checkout's old copies


class Outputs(Protocol):
    """One target's outputs, by their paths from its base."""

    def look(self, path: str) -> Shown: ...

    def entries(self, folder: str) -> Mapping[str, str]: ...


class OutputsOnDisk:
    """Looks only where it is asked to, so a large tree costs a run no more than a small one."""

    def __init__(self, folder: str) -> None:
        self._folder = folder
        self._disk = Disk()

    def look(self, path: str) -> Shown:
        real = join(self._folder, path)
        return as_on_disk(self._disk, real, self._disk.lstat(real))

    def entries(self, folder: str) -> Mapping[str, str]:
        return self._disk.entries(join(self._folder, folder))


class Built:
    """The outputs of several targets, laid over each other. They may share folders, and nothing else."""

    def __init__(self, placed: Iterable[Placed], outputs_in: Callable[[str], Outputs]) -> None:
        self._layers = [(each.base, outputs_in(each.folder)) for each in placed]
        self._hidden = [Patterns(each.hides) for each in placed if each.hides]

    def look(self, path: str) -> Shown | None:
        for base, outputs in self._layers:
            if below(base, path) is not None:
                return A_FOLDER
            if (inner := below(path, base)) and (shown := outputs.look(inner)).kind:
                return shown._replace(built=True)
        return None

    def entries(self, folder: str) -> dict[str, str]:
        found: dict[str, str] = {}
        for base, outputs in self._layers:
            if (inner := below(folder, base)) is not None:
                found |= outputs.entries(inner)
            elif on_the_way := below(base, folder):
                found[on_the_way.partition("/")[0]] = FOLDER
        return found

    def hides(self, path: str) -> bool:
        """Whether the checkout's own file at this path is taken for an old copy."""
        return any(hidden.matches(path) for hidden in self._hidden)
