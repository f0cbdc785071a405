"""What the runs of one declaration did with the project's files."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from hermetic.graph import Graph, Target
from hermetic.report import Violation
from hermetic.store.traces import Shallow
from paths import FOLDER
from sandbox.rules.shown import ABSENT, LIST, READ, STAT, UNDECLARED, UNDECLARED_HOST
from sandbox.rules.view import ProjectView


@dataclass
class Footprint:
    """Paths are relative to the root, but for `host`."""

    target: Target  # of a `foreach`, the run with the most undeclared reads
    undeclared: set[str] = field(default_factory=set)
    seen: set[str] = field(default_factory=set)  # files and links that were there, declared or not
    looked_for: set[str] = field(default_factory=set)  # and were not there
    passed: set[str] = field(default_factory=set)  # undeclared, and yet no violation: it passed them by
    opened: set[str] = field(default_factory=set)
    listed: set[str] = field(default_factory=set)
    written: set[str] = field(default_factory=set)  # but for its outputs; a trace holds only the first few
    host: set[str] = field(default_factory=set)  # host files that were hidden from it

    @property
    def used(self) -> set[str]:
        """The files whose old contents may have mattered, unlike those that it only replaced."""
        return self.undeclared | (self.opened - (self.passed & self.written))


def footprints(
    graph: Graph,
    project: ProjectView,
    traces: Mapping[str, Shallow | None],
    violations: Iterable[Violation] = (),
) -> dict[str, Footprint]:
    """By the name of the declaration, since the runs of a `foreach` share one list of inputs.

    `violations` adds those that an audit has found beyond the traces.
    """
    found: dict[str, Footprint] = {}
    runs = [(name, trace) for name, trace in traces.items() if trace and graph.targets[name].command]
    for name, trace in sorted(runs, key=lambda run: (-len(run[1].violations), run[0])):
        target = graph.targets[name]
        footprint = found.setdefault(target.group or name, Footprint(target))
        for fact in trace.facts:
            if (path := project.relative(fact.path)) is None:
                continue
            if fact.aspect == LIST:
                footprint.listed.add(path)
            elif fact.aspect == READ:
                footprint.opened.add(path)
            elif fact.aspect == STAT and fact.value == ABSENT.fact:
                footprint.looked_for.add(path)
            elif fact.aspect == STAT and fact.value != FOLDER:
                footprint.seen.add(path)
                if fact.value.startswith(f"!{UNDECLARED}"):
                    footprint.passed.add(path)
        footprint.written.update(trace.writes)
        footprint.undeclared.update(each.path for each in trace.violations if each.kind == UNDECLARED)
        footprint.host.update(each.path for each in trace.violations if each.kind == UNDECLARED_HOST)
    for each in violations:
        name = graph.targets[each.target].group or each.target
        if each.kind == UNDECLARED and each.path not in found[name].written:
            found[name].undeclared.add(each.path)
    for footprint in found.values():
        footprint.passed -= footprint.undeclared | (footprint.written - footprint.opened)
    return found
