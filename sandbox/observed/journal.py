"""What the file server writes down about one run. Paths are absolute, with no link in their folders."""

import os
from typing import NamedTuple

# The ways in which a run can be more than a function of the files that it found.
SPECIAL_FILE, MOVED_FOLDER, FAULT = "special file", "moved folder", "fault"
CHANGED_OUTSIDE, CHANGED_MEANWHILE = "changed outside", "changed meanwhile"

# See common.py. enter.c has the same list.
COMMON_FOLDERS = ("/usr/include", "/usr/local/include", "/usr/lib/gcc", "/usr/lib/locale")


class Disguise(NamedTuple):
    """Makes this machine look like another to a run on the side."""

    moved: tuple[tuple[str, str], ...] = ()  # each folder of the project, and where it is shown
    reverses_listings: bool = False
    mirror_time: int = 0  # a project file is dated this long after 1970, less its real time
    machine: str = ""  # a folder with the stand-ins for the files that enter.c lists


class Settings(NamedTuple):
    """What a run is shown, and what is kept for it."""

    project: tuple[str, ...]  # its folders
    unlisted: str  # a folder that no listing shows: the store
    on_the_side: bool = False  # an overlay takes its writes, and it may reach no socket, FIFO or device
    hidden: frozenset[str] = frozenset()  # paths that it is not to find
    copies: str = ""  # a folder for a copy of each project file that it is about to change or remove
    expendable: frozenset[str] = frozenset()  # those that need no copy
    disguise: Disguise = Disguise()


class State(NamedTuple):
    """What was at a path."""

    mode: int
    stamp: tuple[int, ...]  # ctime, mtime, size, inode and device
    link: str = ""


def state_of(path: str, status: os.stat_result) -> State:
    stamp = (status.st_ctime_ns, status.st_mtime_ns, status.st_size, status.st_ino, status.st_dev)
    return State(status.st_mode, stamp, os.readlink(path) if status.st_mode >> 12 == 0o12 else "")


class Journal:
    def __init__(self) -> None:
        self.found: dict[str, State | None] = {}  # as the run first saw each path; None if it was absent
        self.read: dict[str, str] = {}  # the files that it opened as it found them, each with the process
        self.examined: set[str] = set()  # a process asked about them, and did not open them
        self.copies: dict[str, str] = {}  # where each file was saved before the run changed it, or ""
        self.programs: set[str] = set()  # those of them that it ran
        self.listed: dict[str, list[str]] = {}  # the names, each folder's ending in a slash
        self.changed: dict[str, None] = {}  # made, written or removed; the last change comes last
        self.updated: set[str] = set()  # changed in a way that rests on what was there, as by appending
        self.appended: set[str] = set()
        self.probed: set[str] = set()  # changed after it had asked whether they exist
        self.digests: dict[str, str] = {}  # of what a file held before the run changed or linked it
        self.shared_writes: set[str] = set()  # another run changed them at the same time
        self.replaced: dict[str, str] = {}  # the same, for small files that it only asked about
        self.dated: set[str] = set()  # it set their times itself
        self.troubles: dict[str, str] = {}  # one of the constants above, and the first path that showed it
        # For each common folder that it entered, all that has been used there. None if that is as last sent.
        self.common: dict[str, Journal | None] = {}
        self.used_old_place = False  # the project was shown elsewhere, and it came by the real path
        self.compiles_for_native = False
        self.may_know_processor = False  # somebody read /proc/cpuinfo while it ran
