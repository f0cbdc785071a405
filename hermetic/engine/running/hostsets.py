"""Turns what each view of the host has observed into a chain of stored host sets."""

from hermetic.engine.session import Session
from hermetic.probe import FileChangedError
from hermetic.store.traces import Fact, HostSet
from sandbox.job import Observations, Outcome
from sandbox.shown import READ


def of(session: Session, outcome: Outcome) -> str:
    """The id of all that the run's view had shown by its end. Raises OSError if that is not known."""
    chain = session.pool.host_notes.setdefault(outcome.host_view, [""])
    try:
        while len(chain) <= outcome.host_runs:
            chain.append(_extend(session, chain[-1], outcome.host_history[len(chain) - 1]))
    except OSError:
        session.pool.forget(outcome.host_view)
        raise
    if session.checker.host_changes(chain[outcome.host_runs]):  # true of this run, but no longer of the host
        session.pool.forget(outcome.host_view)
        session.probe.disturb()
    return chain[outcome.host_runs]


def _extend(session: Session, parent: str, seen: Observations) -> str:
    if seen.changed:
        raise FileChangedError(seen.changed[0])
    if seen.faults:
        raise OSError(None, "could not be served", seen.faults[0])
    facts = [Fact(*key, value) for key, value in seen.facts.items()]
    for (epoch, path), (real, version, keyed) in seen.reads.items():
        if keyed:
            facts.append(Fact(epoch, READ, path, session.probe.digest(real, version)))
    if not facts:
        return parent
    name = session.store.put_trace(HostSet(parent, tuple(facts)))
    session.checker.forget_host(name)
    return name
