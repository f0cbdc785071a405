"""How a run departs from an ordinary one."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field, replace

from hermetic.engine.resolution import Resolution
from paths import escape
from sandbox import Grants
from sandbox.rules.observations import Doubts

STEP = 2  # seconds between two times that every tool can tell apart


@dataclass(frozen=True)
class Variation:
    quiet: bool = False  # show no `hermetic log`
    record: bool | None = None  # whether to serve undeclared files; None leaves it to the build's mode
    one_cpu: bool = False
    undeclared_deps: tuple[str, ...] = ()
    streams: str | tuple[int, int, int] | None = None
    tool_caches: bool = True  # False to start with none, and leave them as they are
    env: tuple[tuple[str, str], ...] = ()  # set on top of the target's environment
    granted: tuple[str, ...] = ()  # more paths to declare
    hidden: tuple[str, ...] = ()  # more patterns to hide from it
    absent: frozenset[str] = frozenset()  # as in Grants
    times: Mapping[str, int] = field(default_factory=dict)  # the times to show for some project files
    tentative: bool = False  # a failure does not stop the build, since the caller may try another way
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


ORDINARY = Variation()
Run = Callable[[Variation], Awaitable[tuple[Resolution, Doubts]]]


def in_real_order(times: Mapping[str, int], after: int) -> dict[str, int]:
    """Times to show that keep only the order of the real ones. They start after this second."""
    ranks = {time: rank for rank, time in enumerate(sorted({*times.values()}), 1)}
    return {path: (after + ranks[time] * STEP) * 10**9 for path, time in times.items()}
