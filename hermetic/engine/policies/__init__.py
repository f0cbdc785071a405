"""All that differs between a manifest's targets and an imported build's steps. A build has one policy."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable
from typing import TYPE_CHECKING

from hermetic.engine.resolution import Resolution
from hermetic.graph import Target
from hermetic.store.traces import Shallow
from sandbox import Grants, Outcome
from sandbox.rules.shown import Access
from sandbox.rules.view import Project

if TYPE_CHECKING:
    from hermetic.engine.coordinator import Coordinator


class Policy(ABC):
    project: Project

    @abstractmethod
    def grants(self, target: Target, undeclared_deps: tuple[str, ...] = (), record: bool = False) -> Grants:
        """What a run of `target` may see. `record` serves undeclared files, whatever the build's mode."""

    @abstractmethod
    def hides(self, kind: str) -> bool:
        """Whether the file in a violation of this kind was hidden from the run."""

    async def resolve(self, target: Target, coordinator: "Coordinator") -> Resolution:
        """Find or make the result of a target that has a command. Its declared dependencies have theirs."""
        return await coordinator.obtain(target, coordinator.runner.run)

    def settled(self, resolution: Resolution) -> None:
        """Called with each target's result, after those of its dependencies."""

    def inherited(self, target: Target) -> Iterable[str]:
        """The dependencies of `target` whose outputs its own dependants see too."""
        return ()

    def delivered(self, requested: list[str], resolved: Collection[str]) -> Iterable[str]:
        """The targets whose outputs the user is given."""
        return requested

    def publish(self, trace: Shallow) -> None:
        """Called when a target's tree is known, before any dependant is checked or run."""

    def maker(self, path: str) -> str | None:
        """The step that writes `path` in the project."""
        return None

    def violations(self, target: Target, outcome: Outcome, out: str) -> Iterable[Access]:
        """Which of a finished run's suspect accesses are faults. `out` holds what it wrote."""
        return outcome.violations

    def reported(self, trace: Shallow) -> Iterable[Access]:
        """The trace's violations, given all that the build has learned by its end."""
        return trace.violations

    def findings(self, trace: Shallow) -> Iterable[Access]:
        """Accesses that are declared, but that the build's own tool would not follow."""
        return ()

    def undeclared_writes(self, trace: Shallow) -> Iterable[str]:
        """Those that are worth a finding."""
        return trace.writes

    def is_output(self, target: Target, path: str) -> bool:
        """Whether `target` declares that it writes `path` in the project."""
        return False

    def collect(self, target: Target, out: str) -> None:
        """Leave in `out` just what belongs in the target's tree."""
