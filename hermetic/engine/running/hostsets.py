"""Turns what each view of the host has observed into a chain of stored host sets."""

from weakref import WeakKeyDictionary

from hermetic.engine.caching.check import Checker
from hermetic.engine.running import judge
from hermetic.store.objects import Store
from hermetic.store.traces import HostSet
from sandbox import Outcome, Pool
from sandbox.rules.observations import Observations

# The ids of each view's host sets, one for each of its runs. They last as long as the pool that has the view.
_chains: WeakKeyDictionary[Pool, dict[str, list[str]]] = WeakKeyDictionary()


def of(pool: Pool, checker: Checker, outcome: Outcome) -> str:
    """The id of all that the run's view had shown by its end. Raises OSError if that is not known."""
    chains = _chains.setdefault(pool, {})
    if outcome.host_view not in chains:
        for retired in chains.keys() - pool.host_histories().keys():
            del chains[retired]
    chain = chains.setdefault(outcome.host_view, [""])
    try:
        while len(chain) <= outcome.host_runs:
            chain.append(_extend(checker, chain[-1], outcome.host_history[len(chain) - 1]))
    except OSError:
        pool.forget(outcome.host_view)
        raise
    if checker.host_changes(chain[outcome.host_runs]):  # true of this run, but no longer of the host
        pool.forget(outcome.host_view)
        checker.store.probe.disturb()
    return chain[outcome.host_runs]


def refresh(pool: Pool, checker: Checker) -> None:
    """Before another build with the same pool: drop each view that no longer shows the host as it is."""
    for view, history in pool.host_histories().items():
        chain = _chains.get(pool, {}).get(view, [])
        is_stored = len(chain) > len(history)
        if not is_stored or checker.host_changes(chain[-1]):
            pool.forget(view)


async def save(pool: Pool, store: Store) -> None:
    """Note what the sandbox has learned of the toolchain, for the next command's worker to start with."""
    if store.writable and (learned := await pool.learned()):
        store.remember("toolchain", learned)


def _extend(checker: Checker, parent: str, seen: Observations) -> str:
    facts = judge.facts(checker.store.probe, seen)
    if seen.faults:
        raise OSError(None, "could not be served", seen.faults[0])
    if not facts:
        return parent
    name = checker.store.put_trace(HostSet(parent, facts))
    checker.forget_host(name)
    return name
