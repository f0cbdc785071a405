"""Answers questions from the traces. It runs nothing and writes nothing.

`sealed` and `observed` each describe one kind of build as steps, and the questions are asked of those.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from hermetic.graph import reachable
from paths import below


@dataclass
class Traced:
    """What is known of one target or step. Paths are absolute."""

    deps: set[str] = field(default_factory=set)
    files: dict[str, str] = field(default_factory=dict)  # the hash of each file that went into it
    hosts: list[Mapping[str, str]] = field(default_factory=list)  # more of the same, which many steps share
    seen: set[str] = field(default_factory=set)  # files that it looked at, as for a size, with no hash taken
    watched: set[str] = field(default_factory=set)  # other files whose change would run it again
    is_run: bool = True  # False if it only names others
    has_trace: bool = True


@dataclass
class Traces:
    root: str
    steps: dict[str, Traced]
    requested: list[str]

    def below(self, names: Iterable[str]) -> set[str]:
        """Those steps, and all that they depend on."""
        return reachable(names, {name: step.deps for name, step in self.steps.items()}) & self.steps.keys()

    def untraced(self, names: Iterable[str]) -> list[str]:
        return sorted(name for name in names if self.steps[name].is_run and not self.steps[name].has_trace)

    def reads(self) -> list[tuple[str, str | None]]:
        """The path and hash of all that went into the requested steps. The host's files come last."""
        steps = [self.steps[name] for name in self.below(self.requested)]
        tables = {id(table): table for step in steps for table in (step.files, *step.hosts)}
        read = {file for each in tables.values() for file in each.items()}
        seen = {path for step in steps for path in step.seen} - {path for path, _ in read}
        found: list[tuple[str, str | None]] = [*read, *((path, None) for path in seen)]
        files = ((below(path, self.root) or path, digest) for path, digest in found)
        return sorted(files, key=lambda file: (file[0].startswith("/"), file))

    def users(self, paths: set[str]) -> list[str]:
        """The steps that used one of these files, or a file in one of these folders, and their dependants."""
        folders = tuple(f"{path.rstrip('/')}/" for path in paths)

        def holds_one(files: Iterable[str]) -> bool:
            return any(path in paths or path.startswith(folders) for path in files)

        hosts = {id(table): table for step in self.steps.values() for table in step.hosts}
        affected = {number for number, table in hosts.items() if holds_one(table)}
        direct, dependants = [], defaultdict(list)
        for name, step in self.steps.items():
            if (
                holds_one(step.files)
                or holds_one(step.seen)
                or holds_one(step.watched)
                or not affected.isdisjoint(map(id, step.hosts))
            ):
                direct.append(name)
            for dep in step.deps:
                dependants[dep].append(name)
        return sorted(name for name in reachable(direct, dependants) if self.steps[name].is_run)
