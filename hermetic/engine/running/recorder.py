"""Makes a tree and a trace of a finished run, or says why it failed."""

import errno
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import trio

from hermetic.engine.caching import pinned
from hermetic.engine.caching.check import Checker
from hermetic.engine.resolution import Resolution, Trust
from hermetic.engine.running import diagnose, hostsets, judge, outputs, traits
from hermetic.engine.running.protocol import Calls
from hermetic.graph import Graph
from hermetic.store.folders import Folders, SpecialFileError
from hermetic.store.objects import BLOB
from hermetic.store.traces import Shallow
from paths import scratch
from sandbox import Outcome, Pool

_Result = TypeVar("_Result")
_LONG_RUN = 0.25  # seconds; a shorter one cannot have moved enough bytes to be worth a thread


@dataclass
class FinishedRun:
    resolution: Resolution  # failed, until the recorder says otherwise
    outcome: Outcome
    calls: Calls
    out: str  # the folder that holds its outputs
    began_ns: int
    is_shown: bool  # False if the user will not hear of it, so that its files are of no use if it fails

    async def offloaded(self, work: Callable[[], _Result]) -> _Result:
        """After a long run, hashing goes to a thread so that other runs are not kept waiting."""
        return work() if self.resolution.seconds < _LONG_RUN else await trio.to_thread.run_sync(work)


class Recorder:
    def __init__(
        self, graph: Graph, folders: Folders, checker: Checker, pool: Pool, warnings: list[str]
    ) -> None:
        self._graph = graph
        self._folders = folders
        self._checker = checker
        self._pool = pool
        self._warnings = warnings

    @cached_property
    def _inputs(self) -> set[str]:
        """The targets that are among the inputs of another."""
        return {each.name for target in self._graph.targets.values() for each in target.input_targets}

    async def record(self, run: FinishedRun) -> None:
        """Fills in the run's resolution. Raises FileChangedError if the run cannot be trusted."""
        resolution, outcome, calls = run.resolution, run.outcome, run.calls
        resolution.log = bytes(calls.logged) + outcome.log
        resolution.shown += len(calls.logged)
        relative = self._checker.project.relative
        resolution.written = tuple(filter(None, map(relative, outcome.writes)))
        resolution.removed = frozenset(filter(None, map(relative, outcome.removed)))
        resolution.waited_for = calls.needed
        try:
            resolution.trace = await self._trace(run)
            if calls.refusal:
                resolution.status = "failed" if calls.refusal.failed else "skipped"
                resolution.error, resolution.log = str(calls.refusal), bytes(calls.logged)
            elif outcome.status and not resolution.error:
                resolution.exit_code = outcome.status
                resolution.error = diagnose.failure(self._graph, resolution.target, outcome)
            elif not resolution.error:
                await self._keep(run, resolution.trace)
            is_own_failure = resolution.error and resolution.trace.host and not calls.refusal
            if is_own_failure and run.is_shown and not resolution.left:
                with suppress(SpecialFileError, OSError):  # the failure itself is what to report
                    resolution.left = await run.offloaded(lambda: self._folders.ingest(run.out))
        except SpecialFileError as path:
            resolution.error = f"the output {path} is not a file, a folder or a link; remove it in the recipe"
        except OSError as error:
            if error.errno == errno.ENAMETOOLONG:
                resolution.error = "its outputs are nested deeper than a path can name; flatten them"
            elif error.errno == errno.EACCES and not str(error.filename).startswith(self._folders.store.root):
                # The file server can read the user's files whatever their mode, but this process cannot.
                resolution.error = f"{error.filename}: {error.strerror}; nothing was stored"
            else:
                raise
        finally:
            scratch.remove(run.out)

    async def _trace(self, run: FinishedRun) -> Shallow:
        target, outcome = run.resolution.target, run.outcome
        faults = [
            *outcome.seen.faults,
            *outcome.host_history[outcome.host_runs - 1].faults,
            *run.calls.faults,
        ]
        if faults:
            run.resolution.error = f"the sandbox could not serve {faults[0]}; nothing was stored"
        await run.offloaded(lambda: judge.require_unchanged(self._folders, outcome, run.began_ns))
        project, probe = self._checker.project, self._folders.store.probe
        trace = Shallow(
            target.name,
            self._checker.recipes.parts(target),
            output="",
            host="" if faults else hostsets.of(self._pool, self._checker, outcome),
            requests=tuple(dict.fromkeys(run.calls.requests)),
            facts=await run.offloaded(lambda: judge.run_facts(project, probe, target, outcome)),
            violations=judge.violations(project, outcome),
            network_attempt=outcome.network_attempt,
            writes=judge.undeclared_writes(self._checker.in_place, target, outcome),
        )
        found = traits.of_run(self._checker, target, outcome)
        return traits.keyed(self._checker, trace, found) if found else trace

    async def _keep(self, run: FinishedRun, trace: Shallow) -> None:
        resolution = run.resolution
        if judge.may_have_been_swapped(self._graph.root, self._folders.store, run.outcome, run.began_ns):
            resolution.trust = Trust.UNSURE
        if resolution.target.in_place:
            self._checker.in_place.drop_caches(resolution.target, run.out)
            warnings = self._checker.in_place.lost_writes(set(run.outcome.writes) - run.outcome.removed)
        else:
            target = resolution.target
            is_input = (target.group or target.name) in self._inputs
            warnings = outputs.relocate(target, run.out, list(trace.writes), is_input)
        for warning in warnings:
            resolution.warn(warning)
        tree = await run.offloaded(lambda: self._folders.ingest(run.out))
        resolution.error = self._output_problem(run, tree)
        if resolution.error:
            resolution.left = tree
        else:
            replayed = b"" if resolution.target.lock else resolution.log  # a download's is only its progress
            log = self._folders.store.put(BLOB, replayed) if replayed else ""
            resolution.status, resolution.trace = "ran", replace(trace, output=tree, log=log)

    def _output_problem(self, run: FinishedRun, tree: str) -> str | None:
        target = run.resolution.target
        entries = self._folders.store.tree(tree) or {}
        for path in [*run.calls.expected, *target.sha256]:
            if path not in entries:
                return f"it did not produce its declared output {path}"
        if pattern := outputs.unmatched(target, entries):
            return f"it wrote nothing that matches {pattern} in its outputs"
        for path, wanted in target.sha256.items():
            if not entries[path].blob:
                return f"the output {path} has a sha256, so it must be a file"
            if (actual := pinned.sha256_of(f"{self._folders.path(tree)}/{path}")) != wanted:
                return f"the sha256 of {path} is {actual}, not {wanted}"
        if target.network and target.cache and not target.lock:
            loose = [path for path, entry in entries.items() if entry.blob and path not in target.sha256]
            if loose:
                why = f"it has the network, and {loose[0]} has no sha256"
                self._warnings.append(f"{target.name} is not cached: {why}")
                run.resolution.trust = Trust.UNSURE
            elif not run.outcome.violations:
                pinned.remember(self._folders.store, target, entries)
        return None
