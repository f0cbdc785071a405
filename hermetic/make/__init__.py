"""Builds a makefile by letting GNU make run it.

make is told to remake everything, and hands each recipe line to a shim instead of a shell. The engine then
finds the line in the cache or runs it in the sandbox. So make still decides the order, expands each recipe
at the right moment and starts its sub-makes, while traces decide what is up to date.
"""

import time
from collections.abc import Awaitable, Callable
from contextlib import AbstractAsyncContextManager
from dataclasses import replace

from hermetic.engine.coordinator import Coordinator
from hermetic.engine.interfaces import Events
from hermetic.engine.policies import Policy
from hermetic.frontends.make import MakeGraph
from hermetic.graph import Graph
from hermetic.make.passes import Pass
from hermetic.options import Options
from hermetic.report import Report, TargetResult
from hermetic.store.folders import Folders
from hermetic.store.objects import Store
from sandbox import Pool

Wiring = Callable[
    [Graph, Options, Folders, Policy, Pool, Events, list[str]], AbstractAsyncContextManager[Coordinator]
]

_MOST_TRIES = 2  # for one set of rules: once to go on past their failure, and once to use what was made


async def drive(
    graph: Graph,
    options: Options,
    store: Store,
    pool: Pool,
    events: Events,
    report: Report,
    after: Callable[[Coordinator, Report], Awaitable[None]] | None,
    wire: Wiring,
) -> tuple[Coordinator, bool]:
    """Fills the report. Returns the coordinator, and whether a no-op may replay this build.

    If a rule ran before one whose output it wanted, make goes round again.
    """
    assert isinstance(graph, MakeGraph)
    report.requested = graph.select(options.targets)
    keep_going = options.keep_going or options.mode == "audit"
    # When to stop is up to make. A farm could not be told in advance what a line reads.
    options = replace(options, keep_going=True, max_failures=0, remote=options.remote | {"exec": "none"})
    began, ran = time.monotonic(), dict[str, TargetResult]()
    goals: set[str] = set()  # rules that were wanted, although the user's goals do not lead to them
    tried: list[set[tuple[str, str]]] = []
    while True:
        current = Pass(replace(graph, targets={}), store, pool, events, report, ran)
        parts = current.graph, options, current.folders, current.policy, pool, current.events
        async with wire(*parts, report.warnings) as coordinator:
            try:
                extra = [*sorted(goals), *report.requested] if goals else []
                audit = await current.run(coordinator, keep_going or bool(tried), extra)
                if audit.too_early and options.recording and not options.plan:
                    if tried.count(audit.too_early) < _MOST_TRIES:
                        events.message(None, "a rule ran before one whose output it uses; running make again")
                        tried.append(audit.too_early)
                        goals |= audit.unreached
                        graph = replace(graph, database=current.session.makes[0].database)
                        continue
                    for rule, path in sorted(audit.too_early):
                        current.warn(f"{rule} may be out of date: it runs before {path} is made, every time")
                current.conclude()
                if after:
                    current.rewind()
                    await after(coordinator, report)
            finally:
                current.fill(report)
                report.seconds = time.monotonic() - began
        return coordinator, current.session.replayable and not tried
