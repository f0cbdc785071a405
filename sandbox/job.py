"""What goes into the sandbox, and what comes back."""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from sandbox.rules.machine import Trait
from sandbox.rules.observations import Observations
from sandbox.rules.shown import Access
from sandbox.rules.view import Grants


@dataclass(frozen=True)
class Job:
    command: tuple[str, ...]
    cwd: str  # in the sandbox
    env: Mapping[str, str]
    grants: Grants
    scope: str  # runs of one scope share a view of the host, and so their host observations
    out: str  # the host folder that receives the outputs
    log_limit: int
    request_limit: int
    network: bool = False
    files: Mapping[str, bytes] = field(default_factory=dict)  # sandbox paths that are written first
    held: bool = False  # set the sandbox up, but start the command only when told to
    one_cpu: bool = False
    bulky: bool = False  # it may write more than memory holds
    # None captures the output. Otherwise a terminal's path, or our descriptors to use as 0, 1 and 2.
    streams: str | tuple[int, int, int] | None = None
    # Sandbox path -> host folder, mounted writable. The path is in the project or below /tmp.
    binds: Mapping[str, str] = field(default_factory=dict)
    # Patterns, from the project's root. The writes that match go to `out`, at their path from `cwd`
    # (from the root, for one that lies outside `cwd`). What matches inside a bind is copied there.
    keep: tuple[str, ...] = ()
    deps: tuple[tuple[str, str], ...] = ()  # (name, folder) of each dependency to show from the start
    links: Mapping[str, str] = field(default_factory=dict)  # sandbox path -> target; made if nothing is there
    disguise: frozenset[Trait] = frozenset()  # those that are to seem another machine's


class Answer(NamedTuple):
    """The reply to a protocol call."""

    status: int
    text: bytes = b""
    grants: tuple[tuple[str, ...], ...] = ()  # each starts a new epoch
    deps: tuple[tuple[str, str], ...] = ()  # (name, folder) to show from now on


@dataclass
class Outcome:
    status: int  # the exit status; 128 + N for signal N
    log: bytes
    writes: list[str]  # the sandbox paths of the files that it wrote or removed in the project
    removed: set[str] = field(default_factory=set)  # those of `writes` that are gone
    new_folders: set[str] = field(default_factory=set)  # of a run in place; each hides any older one
    ended_ns: int = field(default_factory=time.time_ns)
    seen: Observations = field(default_factory=Observations)
    host_view: str = ""
    # What each run of that view has added to it, in order. This run depends on the first `host_runs`.
    host_history: list[Observations] = field(default_factory=list)
    host_runs: int = 0
    network_attempt: str = ""  # what it tried that needs the network, such as "a name lookup"
    read_cpuinfo: bool = False

    @property
    def compiled_for_native(self) -> bool:
        return self.host_history[self.host_runs - 1].compiled_for_native

    @property
    def violations(self) -> list[Access]:
        return self.seen.violations + self.host_history[self.host_runs - 1].violations
