"""The ways in which one run of a target can be made to differ from an ordinary one."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace

from hermetic.engine.resolution import Resolution
from hermetic.graph import Target
from paths import escape
from sandbox import Grants
from sandbox.rules.machine import Trait
from sandbox.rules.observations import CheckoutUse


@dataclass(frozen=True)
class RunSettings:
    """How to run a target this once. The defaults give the run of an ordinary build."""

    quiet: bool = False  # show no `hermetic log`
    record: bool | None = None  # whether to serve undeclared files; None leaves it to the build's mode
    one_cpu: bool = False
    disguise: frozenset[Trait] = frozenset()  # as in Job
    undeclared_deps: tuple[str, ...] = ()
    streams: str | tuple[int, int, int] | None = None
    tool_caches: bool = True  # False to start with none, and leave them as they are
    env: tuple[tuple[str, str], ...] = ()  # set on top of the target's environment
    granted: tuple[str, ...] = ()  # more paths to declare
    hidden: tuple[str, ...] = ()  # more patterns to hide from it
    absent: frozenset[str] = frozenset()  # as in Grants
    times: Mapping[str, int] = field(default_factory=dict)  # the times to show for some project files
    repeatable: bool = True  # False where running it twice would surprise the user

    def applied_to(self, grants: Grants) -> Grants:
        return replace(
            grants,
            patterns=(*grants.patterns, *map(escape, self.granted)),
            record=grants.record if self.record is None else self.record,
            hidden=(*grants.hidden, *self.hidden),
            absent=self.absent,
            times=self.times,
        )


ORDINARY = RunSettings()
# One run of a target that is already chosen, with what the file server noted of it.
RunOnce = Callable[[RunSettings], Awaitable[tuple[Resolution, CheckoutUse]]]
# A run of any target, with the second runs that it calls for.
RunTarget = Callable[[Target, RunSettings], Awaitable[Resolution]]
