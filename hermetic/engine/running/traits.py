"""Keys a trace on the traits of the machine that its result rests on."""

from collections.abc import Iterable
from dataclasses import replace

from hermetic.engine.caching.check import Checker
from hermetic.graph import Target
from hermetic.store.traces import Fact, Shallow
from sandbox import Outcome
from sandbox.rules.machine import TRAITS, Trait
from sandbox.rules.shown import STAT


def of_trace(trace: Shallow) -> set[Trait]:
    return {TRAITS[fact.path] for fact in trace.facts if fact.path in TRAITS}


def of_run(checker: Checker, target: Target, outcome: Outcome) -> set[Trait]:
    """The processor, if the run asked about it. Only `verify` finds the others, so the next result inherits
    them from the last: else one made on another kernel would be served on this one."""
    newest = checker.store.record(target.name).shallow[:1]
    last = checker.store.trace(Shallow, newest[0]) if newest else None
    traits = of_trace(last) - {Trait.PROCESSOR} if last else set()
    # A download may count the CPUs, but its lock says what it gets.
    if (outcome.compiled_for_native and not target.sha256) or (outcome.read_cpuinfo and not target.is_pinned):
        traits.add(Trait.PROCESSOR)
    return traits


def keyed(checker: Checker, trace: Shallow, traits: Iterable[Trait]) -> Shallow:
    """The trace, resting on these traits and no others."""
    facts = [fact for fact in trace.facts if fact.path not in TRAITS]
    facts += (Fact(0, STAT, trait.value, checker.project.host.look(trait).fact) for trait in traits)
    return replace(trace, facts=tuple(sorted(facts)))
