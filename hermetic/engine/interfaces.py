"""What the engine calls but does not implement. `hermetic.build` supplies both."""

from collections.abc import Callable
from typing import NamedTuple, Protocol

from hermetic.engine.resolution import Resolution
from hermetic.graph import Target
from hermetic.report import TargetResult
from hermetic.store.index import Answers
from hermetic.store.traces import Shallow


class Events(Protocol):
    """Told of a build's progress as it happens."""

    def planned(self, count: int) -> None: ...
    def restart(self, count: int) -> None: ...
    def started(self, name: str) -> None: ...
    def finished(self, result: TargetResult) -> None: ...
    def reran(self, name: str, verdict: str) -> None: ...
    def message(self, target: str | None, words: str) -> None: ...
    def output(self, target: str, lines: str) -> None: ...


class Candidates(NamedTuple):
    traces: tuple[str, ...] = ()
    verified: frozenset[str] = frozenset()  # those that their publisher has verified
    miss: str = ""  # what to tell the user if none holds, unless the first trace's differences say it


class RemoteServices(Protocol):
    """A remote cache or a build farm. A fault of the server is a warning and a miss, never an exception."""

    async def candidates(
        self, target: Target, recipe: str, ask_again: Callable[[Shallow], Answers]
    ) -> Candidates:
        """Shallow traces to try, now in the store with their host sets, logs and tree manifests."""

    async def fetch(self, tree: str) -> bool:
        """Put the tree's blobs in the store."""

    def offer(self, resolution: Resolution) -> None:
        """Upload a stored result, if the settings allow."""

    async def execute(
        self, target: Target, deps: list[Resolution], stopping: Callable[[], bool]
    ) -> Resolution | None:
        """Run the target on the farm. None to have it run here."""
