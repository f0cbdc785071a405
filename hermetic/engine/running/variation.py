"""How a run departs from an ordinary one."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from sandbox import Grants, escape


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
