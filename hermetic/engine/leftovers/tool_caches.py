"""Lets a run use its target's tool caches without ever giving a stale result.

A tool decides by times and sizes, and does not open what it takes for unchanged. So:

- An input that has changed since the cache was filled is shown with a newer time.
- The trace keeps what earlier runs observed, since the cache may hold the effect of any of it.
- A change that a time cannot convey, such as a deleted input or a new compiler, empties the cache.
- If the tool did not look again at what has changed, skipped work that the change may bear on, or left out
  an output, the run is repeated with an empty one.
"""

import os
import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

import trio

from hermetic.engine.caching.check import Checker
from hermetic.engine.leftovers import skipped
from hermetic.engine.resolution import Resolution
from hermetic.graph import Target
from hermetic.store.objects import Store
from hermetic.store.toolcaches import Group, State, ToolCache
from hermetic.store.traces import DEP, GLOB, SOURCE, Fact, HostSet, Request, Shallow
from paths import FILE, FOLDER, Patterns, join, kind_of, scratch
from sandbox import Job
from sandbox.rules import layout
from sandbox.rules.observations import Reader
from sandbox.rules.shown import ABSENT, READ, STAT

_SECOND = 10**9
_Facts = dict[tuple[int, str, str], str]  # (epoch, aspect, path) -> value


def binds_of(target: Target, mount: str, folders: list[str]) -> dict[str, str]:
    """Where in the sandbox each of the folders goes, to serve as one of the target's caches."""
    places = (
        layout.HOME + path[1:] if path.startswith("~/") else join(mount, path) for path in target.tool_caches
    )
    return dict(zip(places, folders, strict=True))


class CachedRun:
    """One run of a target with its caches: `prepare` the job, run it, and `finish`."""

    def __init__(self, cache: ToolCache, checker: Checker, target: Target) -> None:
        self._cache = cache
        self._checker = checker
        self._target = target
        self._project = checker.project
        self._earlier: Shallow | None = None  # None if the caches start empty
        self._expected: _Facts = {}  # the earlier facts, with the values that they have now
        self._changed: _Facts = {}
        self._times: dict[str, int | None] = {}
        self._groups: list[Group] = []
        self._now: int | None = None

    def prepare(self, job: Job, requests: list[Request]) -> Job:
        """Give the job its caches and times. `requests` holds those that are known before the run."""
        state = self._cache.state()
        if not (state and self._adopt(state, requests)):
            self._cache.empty()
        folders = self._cache.begin(len(self._target.tool_caches))
        binds = binds_of(self._target, self._project.layout.mount, folders)
        self._remove_outputs(binds)
        return replace(
            job, binds=binds, grants=replace(job.grants, times=self._times, default_time=self._now)
        )

    def _remove_outputs(self, binds: dict[str, str]) -> None:
        """Remove the outputs that lie in a cache, or one that is no longer made would stay."""
        outputs = Patterns(self._target.outputs)
        for place, folder in binds.items():
            if (cache := self._project.relative(place)) and outputs.may_hold(cache):
                for path, status in reversed(list(scratch.walk(folder))):
                    if outputs.matches(f"{cache}/{path}"):
                        with suppress(OSError):  # a folder may hold what `outputs` leaves out
                            (os.rmdir if kind_of(status) == FOLDER else os.unlink)(f"{folder}/{path}")

    def _adopt(self, state: State, requests: list[Request]) -> bool:
        """Take over what the caches' last run observed. False if they cannot be used."""
        checker, target, earlier = self._checker, self._target, state.trace
        settings = replace(earlier, facts=(), requests=tuple(_settings(earlier.requests)))
        if (
            checker.recipe_changes(target, earlier)
            or any(checker.observed_changes(target, settings))
            or {each for each in requests if each.kind == DEP} - {*earlier.requests}
        ):
            return False
        before = _by_key(earlier.facts)
        try:
            expected = _by_key(checker.observe_again(target, earlier))
        except OSError:
            return False
        changed = {key: value for key, value in expected.items() if value != before[key]}
        if changed and target.network:  # it could not be repeated if its tools missed the change
            return False
        if any(key[1] == STAT and not _is_edit_or_new(before[key], now) for key, now in changed.items()):
            return False
        self._earlier, self._expected, self._changed = earlier, expected, changed
        self._times, self._groups, self._now = dict(state.times), state.groups, time.time_ns()
        for path in {self._project.relative(key[2]) for key in changed}:
            if path:  # in another second too, since Python and mypy compare whole seconds
                self._times[path] = max(self._now, ((self._times.get(path) or 0) // _SECOND + 1) * _SECOND)
        return True

    async def finish(self, resolution: Resolution, readers: list[Reader]) -> bool:
        """Complete the trace, and save the caches. False if the run must be repeated with empty ones."""
        trace, resolution.reused_tool_caches = resolution.trace, self._earlier is not None
        if self._earlier and self._lacks_outputs(self._earlier, resolution):
            self._cache.empty()
            return False
        if trace is None or resolution.status != "ran":
            return True  # the next run undoes what this one wrote
        if self._earlier:
            if (
                not self._saw_every_change(self._earlier, trace)
                or self._skipped_all_work(trace)
                or skipped.is_wrongly_skipped({key[2] for key in self._changed}, self._groups, readers)
            ):
                self._cache.empty()
                return False
            facts = self._expected | _by_key(trace.facts)
            resolution.trace = trace = replace(
                trace,
                facts=tuple(sorted(Fact(*key, value) for key, value in facts.items())),
                host=_merge_hosts(self._checker.store, self._earlier.host, trace.host),
            )
        if trace.violations:  # a later run would skip the work, and so not report them
            return True
        found = (fact.path for fact in trace.facts if fact.aspect == STAT and fact.value != ABSENT.fact)
        times = {
            path: self._times.get(path, self._now) for path in map(self._project.relative, found) if path
        }
        state = State(trace, times, skipped.groups_after(self._groups, readers))
        await trio.to_thread.run_sync(self._cache.commit, state)
        return True

    def _lacks_outputs(self, earlier: Shallow, resolution: Resolution) -> bool:
        """Whether it left out an output of the last run, as a tool does that takes it to be still there."""
        store, timeout = self._checker.store, self._target.timeout
        ran_through = not (resolution.exit_code or (timeout and resolution.seconds >= timeout))
        if not (made := ran_through and (resolution.tree or resolution.left)):
            return False
        before = store.tree(earlier.output)
        return before is None or not before.keys() <= (store.tree(made) or {}).keys()

    def _skipped_all_work(self, trace: Shallow) -> bool:
        """Whether it went by times and redid nothing, as a script may after an edit to itself."""
        seen = _by_key(trace.facts)
        unread = (key for key in self._expected if key[1] == READ and key not in seen)
        went_by_times = any((epoch, STAT, path) in seen for epoch, _, path in unread)
        return bool(self._changed) and went_by_times and not self._cache.was_written()

    def _saw_every_change(self, earlier: Shallow, trace: Shallow) -> bool:
        seen = _by_key(trace.facts)
        return (
            self._changed.items() <= seen.items()
            and all(self._expected.get(key, value) == value for key, value in seen.items())
            and [each[:2] for each in earlier.requests] == [each[:2] for each in trace.requests]
            and _settings(earlier.requests) == _settings(trace.requests)
        )


def _settings(requests: Iterable[Request]) -> list[Request]:
    """The requests whose answers have no time to show a change by."""
    return [request for request in requests if request.kind not in (SOURCE, GLOB)]


def _by_key(facts: Iterable[Fact]) -> _Facts:
    return {(epoch, aspect, path): value for epoch, aspect, path, value in facts}


def _is_edit_or_new(before: str, now: str) -> bool:
    """Whether two `stat` facts say that a file only changed its size, or that something appeared."""
    resized = before.startswith(f"{FILE}:") and before.rpartition(":")[0] == now.rpartition(":")[0]
    return resized or before == ABSENT.fact


def _merge_hosts(store: Store, earlier: str, latest: str) -> str:
    def facts(name: str) -> set[Fact]:
        found: set[Fact] = set()
        while host := name and store.trace(HostSet, name):
            found.update(host.facts)
            name = host.parent
        return found

    new = facts(latest) - facts(earlier) if latest != earlier else ()
    return store.put_trace(HostSet(earlier, tuple(new))) if new else earlier
