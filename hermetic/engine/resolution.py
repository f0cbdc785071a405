"""What became of one target in one build."""

import os
from dataclasses import dataclass, field
from enum import Enum, auto

from hermetic.graph import Target
from hermetic.report import Status, TargetResult
from hermetic.store.traces import Shallow


class NeedError(Exception):
    """A dependency could not be built, so the result of the run that needs it is dropped."""

    def __init__(self, message: str, failed: bool) -> None:
        super().__init__(message)
        self.failed = failed  # else the fault is a dependency's, and this target is only skipped


class Trust(Enum):
    """How far later builds may rely on a result."""

    OBSERVED = auto()  # its trace holds all that it rests on, so it may be cached
    UNSURE = auto()  # it may rest on something that its trace lacks, so only its tree is kept
    UNOBSERVED = auto()  # it ran on a farm, where nothing saw what it read, so it is never recorded


@dataclass(slots=True)
class Resolution:
    """A target's result, or the reason that it has none."""

    target: Target
    status: Status
    trace: Shallow | None = None  # a failed run has one too, with no output
    trace_id: str | None = None  # None if the trace was not stored
    deep_id: str | None = None  # None if it, or anything below it, is uncached
    reasons: tuple[str, ...] = ()
    error: str | None = None
    log: bytes = b""
    left: str | None = None  # the tree of what a failed run had written among its outputs
    shown: int = 0  # how much of the log has been shown already, by `hermetic log`
    started: float = 0.0  # by time.monotonic
    seconds: float = 0.0
    exit_code: int = 0
    trust: Trust = Trust.OBSERVED
    written: tuple[str, ...] = ()  # all that a run wrote or removed in the project, relative to the root
    removed: frozenset[str] = frozenset()  # those of `written` that are gone
    reused_tool_caches: bool = False  # they were not empty when it started
    compared_times: bool = False  # a process looked at files as make does, and left some unread
    waited_for: list[str] = field(default_factory=list)
    # Set on a hit that an earlier build has delivered, if this row is all there is to report.
    # If that was another process, the trace is left unread, and the row speaks for it.
    result: TargetResult | None = None

    def warn(self, text: str) -> None:
        """Add a warning to the log, so that a cache hit says it too."""
        self.log += b"\n" * (self.log[-1:] not in b"\n") + os.fsencode(f"hermetic: warning: {text}\n")

    @property
    def tree(self) -> str | None:
        if self.result:
            return self.result.tree
        return (self.trace and self.trace.output) or None

    @property
    def deps(self) -> list[str]:
        if self.result:
            return list(self.result.deps)
        edges = [edge.key for edge in self.trace.edges] if self.trace else []
        return list(dict.fromkeys([*self.target.deps, *edges, *self.waited_for]))
