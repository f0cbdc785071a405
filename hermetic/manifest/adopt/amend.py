"""What a manifest lacks, going by runs that were served every file of the project."""

import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import replace

from hermetic.boundary.host import programs_in
from hermetic.engine.coordinator import Coordinator
from hermetic.engine.resolution import Resolution
from hermetic.graph import Graph, Target
from hermetic.manifest import inputs
from hermetic.manifest.adopt.products import ProductFinder, made_by, run_and_discard
from hermetic.manifest.advice import as_written
from hermetic.manifest.fix import Addition
from hermetic.manifest.footprint import Footprint, footprints
from hermetic.manifest.toolchains import Toolchains, not_covered
from hermetic.probe import Probe
from hermetic.report import Violation
from paths import Patterns, below

_NOT_ON_PATH = re.compile(r"the program (\S+) was not found on the sandbox's PATH")


def programs_of(target: Target) -> list[str]:
    """What its `run` starts, as far as the text tells."""
    return programs_in(target.command[-1].split("\n")) if target.command and not target.recipe else []


def for_programs(graph: Graph, target: Target, programs: Iterable[str]) -> Iterator[Addition]:
    """Whatever lets `target` run the programs that the shell finds under these names."""
    toolchains = Toolchains(graph.root, Probe())
    has_download = any(each.lock for each in graph.targets.values())
    needs = toolchains.needs(programs, graph.host_bin, packages=not has_download)
    for key, paths in (("paths", not_covered(needs.paths, graph.host_paths)), ("bin", needs.bin)):
        yield from (Addition(target, key, toolchains.written(path, target.module)) for path in paths)
    known = {*target.env, *target.pass_env}
    yield from (Addition(target, "pass-env", name) for name in needs.pass_env if name not in known)


class Amender:
    """Works out what to add to a manifest, from the runs of its targets.

    Ask it for what is `never_served`; if nothing is, for the `leftovers` and then the `inputs`.
    """

    def __init__(
        self,
        graph: Graph,
        coordinator: Coordinator,
        runs: Mapping[str, Resolution],
        violations: Collection[Violation] = (),
        is_new: bool = False,
    ) -> None:
        """`violations` may hold more than the traces do, as an audit's report does.

        A manifest that `is_new` is nobody's work yet, so it gets wider patterns, and every leftover hidden.
        """
        self.project = coordinator.checker.project
        self.runs = dict(runs)
        self.tracked: set[str] = set()  # by git; known once `leftovers` has run
        self._violations = violations
        self._is_new = is_new
        self._graph = graph
        self._coordinator = coordinator
        self._leftovers: dict[str, ProductFinder] = {}
        self.footprints = self._footprints()

    def _footprints(self) -> dict[str, Footprint]:
        traces = {name: run.trace for name, run in self.runs.items()}
        return footprints(self._graph, self.project, traces, self._violations)

    def never_served(self) -> list[Addition]:
        """For what even an audit hides, and what can stop a recipe short: host files, programs and .git."""
        graph = self._graph
        toolchains = Toolchains(graph.root, Probe())
        additions: list[Addition] = []
        for footprint in self.footprints.values():
            target = footprint.target
            # Many tools look for .git and do without. Only git itself goes on to try HEAD.
            # But a first build that fails may have stopped at finding none.
            stopped = self._is_new and not target.test and self.runs[target.name].exit_code
            signs = {".git"} if stopped else {".git", "HEAD"}
            if footprint.looked_for >= signs and os.path.lexists(f"{graph.root}/.git"):
                additions.append(Addition(target, "inputs", as_written(target, ".git")))
            for path in sorted(path for path in footprint.host if below(path, graph.root) is None):
                folder = toolchains.installation(path, graph.host_paths)
                entries = [toolchains.entry_for(path, graph.host_paths)]
                entries += map(toolchains.written, toolchains.editable_installs(folder))
                additions += (Addition(target, "paths", entry) for entry in entries)
        for run in self.runs.values():
            if run.exit_code:
                # A program that the sandbox found may have been chosen on purpose, and is not replaced.
                same = [
                    each for each in programs_of(run.target) if toolchains.is_shells(each, graph.host_bin)
                ]
                additions += for_programs(graph, run.target, [*same, *_NOT_ON_PATH.findall(run.error or "")])
        return additions

    async def leftovers(self, no_reruns: Collection[str] = ()) -> list[Addition]:
        """Hide each recipe's old products. `runs` and `footprints` are then as they go without them."""
        found = self._leftovers
        self.tracked = await self._coordinator.runner.leftovers.tracked_paths()
        for name, footprint in self.footprints.items():
            if self._is_new or footprint.undeclared or footprint.passed:
                run = self.runs[footprint.target.name]
                found[name] = leftovers = ProductFinder(self._coordinator, run, footprint, self.tracked)
                await leftovers.find(may_rerun=name not in no_reruns)
                self.runs[footprint.target.name] = leftovers.run
        self.footprints = self._footprints()
        for name, leftovers in found.items():
            self.footprints[name].undeclared -= leftovers.paths
        return [
            self._hiding(name, pattern, leftovers.paths)
            for name, leftovers in found.items()
            for pattern in leftovers.patterns
        ]

    def _hiding(self, name: str, pattern: str, paths: set[str]) -> Addition:
        """`ignore` hides a file from every target, so one that another needs goes into `outputs`."""
        target, matches = self.footprints[name].target, Patterns([pattern]).matches
        used = (path for other, each in self.footprints.items() if other != name for path in each.used)
        unknown = {each.inputs for each in self._graph.targets.values() if each.name not in self.runs}
        needed = any(map(matches, used)) or any(
            any(map(Patterns(patterns).matches, filter(matches, paths))) for patterns in unknown
        )
        return Addition(target, "outputs" if needed else "ignore", as_written(target, pattern))

    async def inputs(self) -> list[Addition]:
        additions: list[Addition] = []
        for name, footprint in self.footprints.items():
            chosen = set(inputs.choose(self.project, footprint, self._is_new).values())
            if needed := await self._needed_in_passing(name, chosen):
                footprint.undeclared |= needed
                chosen = set(inputs.choose(self.project, footprint, self._is_new).values())
            target = footprint.target
            additions += (Addition(target, "inputs", as_written(target, each)) for each in sorted(chosen))
        return additions

    async def _needed_in_passing(self, name: str, chosen: set[str]) -> set[str]:
        """A recording run may look at a file that a listing named, but make finds prerequisites that way.

        So enforce the chosen inputs, as a build will, and see whether the recipe misses those files.
        """
        footprint = self.footprints[name]
        target = replace(footprint.target, inputs=(*footprint.target.inputs, *chosen))
        before, declared = self.runs[target.name], Patterns(chosen)
        passed = {path for path in footprint.passed - made_by(before) if not declared.matches(path)}
        if not passed or before.status == "failed" or target.network:
            return set()
        run = await run_and_discard(self._coordinator, target, self._leftovers[name].patterns, record=False)
        if run.trace is None or run.tree != before.tree:
            return passed
        return passed.intersection(violation.path for violation in run.trace.violations)
