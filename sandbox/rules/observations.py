"""What the file server has seen of a run."""

from dataclasses import dataclass, field
from typing import NamedTuple

from paths import Stamp
from sandbox.rules.shown import Access

Chunk = tuple[int, int, int]  # the offset, length and checksum of some bytes that were served


class Reader(NamedTuple):
    """One process's use of the project's files."""

    name: str
    found: set[str]  # only the first to look a file up is seen, since the kernel keeps the answer
    opened: set[str]


@dataclass
class CheckoutUse:
    """How the rest of the checkout may have affected a run. Only running it again can tell.

    Paths are the sandbox's.
    """

    unlisted: set[str] = field(default_factory=set)  # undeclared, and left out of a listing
    silently_hidden: set[str] = field(default_factory=set)  # it was told that these do not exist
    tested: set[str] = field(default_factory=set)  # undeclared files that it may only have meant to delete
    updated: dict[str, str] = field(default_factory=dict)  # hidden files opened to be added to, and by whom
    folders: set[str] = field(default_factory=set)  # undeclared ones that it did more than pass through
    products: set[str] = field(default_factory=set)  # leftovers that it used, and that no input names
    # For each process that looked at files as make does, without opening them: those that another
    # process then read, or that are empty as a stamp is; and the rest.
    compared: list[tuple[set[str], set[str]]] = field(default_factory=list)
    # The same where it is less sure, since the run reads the source as well, before or after that process.
    compared_unseen: list[tuple[set[str], set[str]]] = field(default_factory=list)
    readers: list[Reader] = field(default_factory=list)  # noted only for a run with tool caches

    @property
    def may_change_result(self) -> bool:
        """Whether a second run may take this one's place."""
        return bool(self.folders or self.products or self.compared or self.compared_unseen)


@dataclass
class Observations:
    # (epoch, aspect, path) -> fact. The epoch counts the grants that had been made by then.
    facts: dict[tuple[int, str, str], str] = field(default_factory=dict)
    # (epoch, path) -> (real path, stamp of the very bytes that were served, whether they are to be keyed)
    reads: dict[tuple[int, str], tuple[str, Stamp, bool]] = field(default_factory=dict)
    chunks: dict[str, list[Chunk]] = field(default_factory=dict)  # all that was served of a small input
    in_dependencies: set[str] = field(default_factory=set)  # real paths that were looked at, and not keyed
    violations: list[Access] = field(default_factory=list)
    # Files above the project that were asked for by a path from the root: violation's path -> that path.
    from_root: dict[str, str] = field(default_factory=dict)
    changed: list[str] = field(default_factory=list)  # real paths that changed while being served
    faults: list[str] = field(default_factory=list)  # errors in serving, which the run may have ignored
    ways_in: set[str] = field(default_factory=set)  # the links to /workspace that it followed
    compiled_for_native: bool = False
    checkout_use: CheckoutUse = field(default_factory=CheckoutUse)
