"""Reruns one recipe with all that the sandbox does not pin changed, and finds the cause of a difference."""

import os
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from typing import NamedTuple

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.resolution import Resolution
from hermetic.engine.running import traits
from hermetic.engine.settings import RunSettings
from hermetic.report import some
from hermetic.reproduce import causes, clock
from paths import escape
from sandbox.rules.machine import Trait
from sandbox.rules.shown import READ

# Some programs hang under libfaketime, so such a run gets this multiple of a plain one's time, and a margin.
_SLOWDOWN, _MARGIN = 2, 10.0
# A recipe this quick, in seconds, is worth several rounds to tell a dependence from chance.
_QUICK, _ROUNDS = 1.0, 3
_MOST_IN_MEMORY = 1 << 30  # bytes of outputs; another listing order puts them there


class Change(Enum):
    """What a rerun can vary besides the machine's traits."""

    ONE_CPU = auto()
    DATE = auto()
    FAKETIME = auto()  # libfaketime, set to today


Varied = frozenset[Change | Trait]


class Difference(NamedTuple):
    rerun: Resolution
    cause: str | None = None  # None if it must be guessed from the bytes


@dataclass
class Evidence:
    """What the reruns of one result have shown."""

    obstacle: str | None = None  # why they show nothing
    mismatch: Difference | None = None
    dependences: dict[Trait, Resolution] = field(default_factory=dict)  # each with a rerun that differed
    asked_processor: bool = False
    date_doubt: str = ""  # why it is not known whether the date matters
    has_differed: bool = False


class _SettledError(Exception):
    """No further rerun could change the verdict."""


class Reruns:
    def __init__(self, coordinator: Coordinator, recorded: Resolution, faketime: str | None) -> None:
        assert recorded.trace
        self._coordinator = coordinator
        self._recorded = recorded
        self._target = recorded.target
        self._trace = recorded.trace
        self._faketime = faketime
        self._cpus = len(os.sched_getaffinity(0))
        self._seconds = recorded.seconds * self._cpus  # what a run may be expected to take; 0 for a hit
        self._evidence = Evidence()

    async def examine(self, runs: int) -> Evidence:
        varied = self._everything()
        try:
            for number in range(runs):
                await self._try(varied - {Change.ONE_CPU} if number % 2 else varied)
                if self._evidence.has_differed or self._evidence.date_doubt:  # these are explained
                    varied -= {Change.DATE, *self._evidence.dependences}
            if not self._target.network:
                for paths in await self._coordinator.runner.leftovers.suspects(self._trace):
                    await self._try_without(paths)
        except _SettledError:
            pass
        return self._evidence

    def _everything(self) -> Varied:
        if self._target.network:  # it is never run as a trial
            return frozenset({Change.ONE_CPU})
        varied: set[Change | Trait] = {Change.ONE_CPU, *Trait}
        if self._faketime:
            varied.add(Change.DATE)
        entries = self._coordinator.folders.store.tree(self._trace.output) or {}
        if sum(entry.size for entry in entries.values()) > _MOST_IN_MEMORY:
            varied.remove(Trait.LISTING_ORDER)
        return frozenset(varied)

    async def _try(self, varied: Varied) -> None:
        rerun = await self._differing(varied)
        if rerun and Change.DATE in varied and self._has_hung(rerun):  # or it is only slow
            await self._try(varied - {Change.DATE})
            await self._blame_date()
        elif rerun:
            await self._explain(rerun, varied)

    async def _explain(self, first: Resolution, varied: Varied) -> None:
        """Vary one thing at a time."""
        self._evidence.has_differed = True
        plain = varied & {Change.ONE_CPU}
        if rerun := first if varied == plain else await self._differing(plain):
            raise self._mismatch(rerun)
        is_explained = Change.DATE in varied and await self._blame_date()
        machine = [trait for trait in Trait if trait in varied]
        for trait in machine:
            if rerun := await self._differing(frozenset({trait})):
                await self._confirm(rerun, frozenset({trait}))
                self._evidence.dependences[trait], is_explained = rerun, True
                if rerun.tree and rerun.tree == first.tree:
                    return
        if not is_explained:  # chance, unless it takes several traits at once
            await self._confirm(first, frozenset(machine))
            self._evidence.dependences |= dict.fromkeys(machine, first)

    async def _confirm(self, rerun: Resolution, varied: Varied) -> None:
        """It is a mismatch unless the difference goes and comes again with what is varied."""
        for _ in range(_ROUNDS if self._seconds < _QUICK else 1):
            if await self._differing(frozenset()) or not await self._differing(varied):
                raise self._mismatch(rerun)

    async def _blame_date(self) -> bool:
        """Whether a run on another date differs. The date is the cause only if libfaketime alone is not."""
        later = await self._differing(frozenset({Change.DATE}))
        if later is None:
            return False
        if self._has_hung(later):
            self._evidence.date_doubt = clock.HANGS
            return False
        self._evidence.has_differed = True
        if today := await self._differing(frozenset({Change.FAKETIME})):
            await self._confirm(today, frozenset({Change.FAKETIME}))
            self._evidence.date_doubt = clock.DISTURBS
        elif later.tree:
            raise self._mismatch(later, causes.DATE)
        else:
            await self._confirm(later, frozenset({Change.DATE}))
            self._evidence.date_doubt = clock.FAILS
        return True

    async def _try_without(self, paths: set[str]) -> None:
        """Run it without the leftovers among `paths`: those that it makes when they are absent."""
        while paths:
            rerun = await self._run(frozenset(), hidden=tuple(map(escape, paths)))
            made = paths & {*rerun.written}
            if made == paths and rerun.tree not in (None, self._trace.output):
                self._require_comparable(rerun, only_reads=True)  # we have hidden files ourselves
                raise self._mismatch(rerun, causes.leftover(some(sorted(made))))
            paths = set() if made == paths or rerun.tree == self._trace.output else made

    def _mismatch(self, rerun: Resolution, cause: str | None = None) -> _SettledError:
        self._evidence.mismatch = Difference(rerun, cause)
        return _SettledError()

    async def _differing(self, varied: Varied) -> Resolution | None:
        """A rerun, if its outputs are not the recorded ones."""
        rerun = await self._run(varied)
        if rerun.trace and Trait.PROCESSOR in traits.of_trace(rerun.trace):
            self._evidence.asked_processor = True
        if rerun.tree == self._trace.output:
            return None
        self._require_comparable(rerun, only_reads=False)
        return rerun

    async def _run(self, varied: Varied, hidden: tuple[str, ...] = ()) -> Resolution:
        target, one_cpu = self._target, Change.ONE_CPU in varied
        timeout = target.timeout and target.timeout * (self._cpus if one_cpu else 1)
        env: tuple[tuple[str, str], ...] = ()
        if self._faketime and varied & {Change.DATE, Change.FAKETIME}:
            environment = self._coordinator.checker.recipes.environment(target)
            env = clock.shifted(self._faketime, environment, clock.LATER * (Change.DATE in varied))
            timeout = self._seconds * _SLOWDOWN + _MARGIN
        settings = RunSettings(
            quiet=True,
            one_cpu=one_cpu,
            disguise=frozenset(each for each in varied if isinstance(each, Trait)),
            undeclared_deps=self._trace.undeclared_deps,
            tool_caches=False,
            env=env,
            hidden=hidden,
        )
        rerun = await self._coordinator.runner.run(replace(target, timeout=timeout), settings)
        if rerun.tree and not env:
            self._seconds = rerun.seconds
        if not self._recorded.seconds:  # a hit: give the timeline the rerun
            self._recorded.started, self._recorded.seconds = rerun.started, rerun.seconds
        return rerun

    def _has_hung(self, rerun: Resolution) -> bool:
        return not rerun.tree and rerun.seconds >= (rerun.target.timeout or float("inf"))

    def _require_comparable(self, rerun: Resolution, only_reads: bool) -> None:
        if obstacle := self._obstacle(rerun, only_reads):
            self._evidence.obstacle = obstacle
            raise _SettledError

    def _obstacle(self, rerun: Resolution, only_reads: bool) -> str | None:
        """Why a different result is no fault of the recipe's, if it is not."""
        if rerun.status == "skipped" or rerun.trace is None or not rerun.trace.host:
            return rerun.error or "it could not be run"
        if rerun.target.lock and rerun.exit_code:  # most likely the registry is out of reach
            return f"it could not be fetched again: {rerun.error}"
        before = {fact[:3]: fact.value for fact in self._trace.facts}
        for fact in rerun.trace.facts:
            if (fact.aspect == READ or not only_reads) and before.get(fact[:3], fact.value) != fact.value:
                relative = self._coordinator.checker.project.relative(fact.path)
                return f"{relative or fact.path} changed meanwhile"
        return None
