"""The other machine that a rerun is shown: its files, and the path of its checkout."""

import os
import re
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from typing import NamedTuple

from hermetic.boundary.project import Project
from hermetic.reproduce import clock
from hermetic.steps import facts
from hermetic.steps.moving import AWKWARD, Move, placed
from sandbox.processor import CPUINFO

_FIRST = "a-folder"
# Longer than a depfile's line, so that a rerun shows how the compiler breaks one.
_FOLDERS = f"{_FIRST}/on-another-machine/with-a-longer-path/and-another-name"
_FILES = {
    "hostname": "another-host\n",
    "osrelease": "5.4.0-another\n",
    "version": "Linux version 5.4.0-another\n",
}
_LONG_AGO = 10**18  # nanoseconds after 1970


class Elsewhere(NamedTuple):
    folder: str  # a real one, so that the file server hears of every look above the moved checkout
    move: Move
    awkward_move: Move
    mirror_time: int
    faketime: str | None
    cpus: Iterator[int]  # reruns that are confined to one take turns

    @property
    def machine(self) -> str:
        return f"{self.folder}/machine"

    def by_link(self, path: str) -> str:
        return path.replace(f"{self.folder}/{_FIRST}/", f"{self.folder}/link/", 1)

    @property
    def copies(self) -> str:
        """Where a rerun leaves a copy of what each command wrote."""
        return f"{self.folder}/copies"


@contextmanager
def elsewhere(project: Project) -> Iterator[Elsewhere]:
    parent = os.path.realpath(tempfile.gettempdir())
    with tempfile.TemporaryDirectory(
        "", "hermetic-", parent if project.relative(parent) is None else "/tmp"
    ) as top:
        base = f"{top}/{_FOLDERS}"
        base += "-still" * (len(base) == len(os.path.commonpath(project.tops)))
        move, awkward = (Move(project.tops, placed(project.tops, each)) for each in (base, base + AWKWARD))
        cpus = cycle(os.sched_getaffinity(0))
        place = Elsewhere(top, move, awkward, _LONG_AGO + time.time_ns(), clock.find_library(), cpus)
        for folder in (place.machine, place.copies, *move.places.values(), *awkward.places.values()):
            os.makedirs(folder)
        os.symlink(_FIRST, f"{top}/link")
        processor = os.fsdecode(facts.start_of(CPUINFO, 1 << 12)).partition("\n\n")[0]
        processor = re.sub(r"(?m)^((?:model name|flags|Features)\s*:).*", r"\1 another", processor)
        for name, text in (
            _FILES | {"online": "0-1\n" if os.cpu_count() == 1 else "0\n", "cpuinfo": f"{processor}\n\n"}
        ).items():
            with open(f"{place.machine}/{name}", "w") as file:
                file.write(text)
        yield place
