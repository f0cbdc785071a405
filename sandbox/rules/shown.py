"""What a path shows inside the sandbox, and how that is written down as a fact."""

import os
from hashlib import blake2b
from typing import NamedTuple, Protocol

from paths import FILE, FOLDER, LINK, Disk, Stamp, kind_of, stamp

# The kinds of violation.
UNDECLARED = "undeclared-read"
UNDECLARED_HOST = "undeclared-host-read"
NO_EDGE = "missing-edge"

# The aspects of a path that a run can observe.
STAT, READ, LIST, HOLDS = "stat", "read", "list", "holds"

EPOCH = 946_684_800  # 2000-01-01, the time of every source; zip cannot store one before 1980


class Access(NamedTuple):
    """A process asked for a path that it should not have."""

    kind: str
    path: str
    process: str


class Shown(NamedTuple):
    kind: str | None  # None: the run gets ENOENT
    verdict: str | None = None  # the kind of violation, if using the path is one
    size: int = 0
    executable: bool = False
    target: str = ""  # of a link
    real: str = ""  # where a file's bytes are
    version: Stamp | None = None  # of `real`, if it could change under us
    digest: str | None = None  # the blob id, if known without hashing
    content: bytes | None = None  # of a file that exists only in the sandbox
    mtime_ns: int = EPOCH * 10**9
    observed: bool = True  # False for what no change on this machine could alter
    age: int = 0  # of a leftover, which is shown as older than the sources
    silently_hidden: bool = False  # absent with no violation, although the checkout has it
    withheld: int = 0  # the mode bits that a file lacks because the group or others may not read it
    built: bool = False  # it is the output of a target among the run's inputs, and not the checkout's

    @property
    def mode(self) -> int:
        return (
            0o777 if self.kind == LINK else 0o755 if self.executable or self.kind == FOLDER else 0o644
        ) & ~self.withheld

    @property
    def fact(self) -> str:
        """All that a run can learn of the path without opening it."""
        if self.kind == FILE:
            private = f"p{self.withheld:o}" if self.withheld else ""
            fact = f"{FILE}:{'x' if self.executable else '-'}{'~' * self.age}{private}:{self.size}"
        else:
            fact = f"{self.kind or 'absent'}:{self.target}".removesuffix("" if self.target else ":")
        return f"!{self.verdict}:{fact}" if self.verdict else fact


ABSENT = Shown(None)
A_FOLDER = Shown(FOLDER)
FIXED_ABSENT = Shown(None, observed=False)
FIXED_FOLDER = Shown(FOLDER, observed=False)


class Listing(NamedTuple):
    entries: dict[str, str]  # name -> kind
    hidden: tuple[str, ...] = ()  # the undeclared names that were left out
    observed: bool = True
    beside: str = ""  # the real path of a folder beside the checkout that the run may not list

    @property
    def fact(self) -> str:
        text = "".join(f"{name}/{kind}/" for name, kind in sorted(self.entries.items()))
        return blake2b(os.fsencode(text), digest_size=32).hexdigest()


class View(Protocol):
    """The rule for what each path shows.

    The file server and trace validation both call it, with the same absolute sandbox paths, so they
    cannot disagree. The caller has resolved every link above the path.
    """

    def look(self, path: str) -> Shown: ...

    def listing(self, folder: str) -> Listing: ...

    def holds(self, folder: str) -> bool:
        """False for a folder that is there only to be passed through."""


def as_on_disk(disk: Disk, real: str, status: os.stat_result | None, verdict: str | None = None) -> Shown:
    kind = kind_of(status)
    if status is None or kind is None:
        return ABSENT
    if kind == FOLDER:
        return A_FOLDER
    if kind == LINK:
        return Shown(LINK, verdict, target=disk.readlink(real))
    return Shown(FILE, verdict, status.st_size, bool(status.st_mode & 0o100), "", real, stamp(status))
