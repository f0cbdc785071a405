"""The engine resolves recipe lines, but people think in rules. This tells of rules."""

import re
from collections.abc import Iterable
from contextlib import AbstractContextManager

from hermetic.engine.account import Account
from hermetic.engine.interfaces import Events
from hermetic.graph import Graph
from hermetic.make.rules import Make, Rule
from hermetic.probe import digest_of
from hermetic.report import Status, TargetResult
from hermetic.store import trees

NO_OUTPUT = digest_of(trees.encode({}))  # the tree of a name that only stands for other rules

# A rule has the first of these that any of its lines has.
_PRECEDENCE: tuple[Status, ...] = (
    "failed",
    "skipped",
    "ran",
    "ran-outside",
    "remote-hit",
    "shallow-hit",
    "deep-hit",
)


class RuleEvents:
    """Passes the engine's events on under the name of each line's rule."""

    def __init__(self, events: Events, graph: Graph) -> None:
        self._events = events
        self._graph = graph
        self._running: set[str] = set()
        self._expected = 0

    def _rule(self, name: str) -> str:
        return self._graph.targets[name].group or name

    def planned(self, count: int) -> None:
        """The coordinator learns of one line at a time, so it cannot tell."""

    def expect(self, make: Make) -> None:
        self._expected += sum(bool(entry.commands) for entry in make.database.entries.values())
        self._events.planned(self._expected)

    def finished(self, result: TargetResult) -> None:
        """A line's end is not yet its rule's."""

    def ended(self, result: TargetResult) -> None:
        self._running.discard(result.name)
        self._events.finished(result)

    def started(self, name: str) -> None:
        if (rule := self._rule(name)) not in self._running:
            self._running.add(rule)
            self._events.started(rule)

    def restart(self, count: int) -> None:
        self._events.restart(count)

    def reran(self, name: str, verdict: str) -> None:
        self._running.discard(self._rule(name))
        self._events.reran(self._rule(name), verdict)

    def message(self, target: str | None, words: str) -> None:
        self._events.message(target and self._rule(target), words)

    def output(self, target: str, lines: str) -> None:
        self._events.output(self._rule(target), lines)

    def paused(self) -> AbstractContextManager[None]:
        return self._events.paused()


def merge(results: list[TargetResult]) -> TargetResult:
    """One result for several lines, or for several rules of one name."""
    work = [each for each in results if each.is_run or each.status == "failed"] or results
    made = next((each for each in reversed(work) if each.tree), work[-1])
    return work[0]._replace(
        status=min((each.status for each in work), key=_PRECEDENCE.index),
        tree=None if any(each.status in ("failed", "skipped") for each in work) else made.tree,
        path=made.path,
        seconds=sum(each.seconds for each in work),
        reasons=tuple(dict.fromkeys(reason for each in work for reason in each.reasons)),
        deps=tuple(dict.fromkeys(dep for each in results for dep in each.deps if dep != each.name)),
        log="".join(each.log for each in work),
        error=next((each.error for each in work if each.error), None),
        verified=all(each.verified for each in work),
    )


def result_of(rule: Rule, account: Account, error: str | None = None, unshown: bool = False) -> TargetResult:
    """`error` is make's message, if the rule failed. With `unshown`, the log is what is yet to be shown."""
    results = []
    for line in rule.lines:
        each = account.result(line.result, line.result.shown if unshown else 0)
        each = each._replace(name=rule.name, group=None, is_run=not line.delegates)
        if error and line is rule.failure:
            detail = "" if re.fullmatch(r"exit status \d+|", each.error or "") else f" ({each.error})"
            command = "" if line.delegates else f"{line.text}\n"
            each = each._replace(status="failed", error=error + detail, log=command + each.log)
        elif line.delegates:
            each = each._replace(status="deep-hit", tree=NO_OUTPUT, reasons=())
        elif each.status == "failed":  # make ignored it
            each = each._replace(status="ran" if line.result.target.command else "ran-outside", error=None)
        results.append(each)
    return merge(results)


def deps_of(make: Make, target: str) -> tuple[str, ...]:
    """The nearest rules that it waits for, through any names that have no recipe."""
    rule = make.rules.get(target)
    pending = [(make, name) for name in _named_by(make, target)]
    for sub_make in rule.makes if rule else ():
        pending += [(sub_make, name) for name in sub_make.database.goals]
    found, seen = [], set(pending)
    for make, name in pending:
        other = make.rules.get(name)
        other = other and (other.made_by or other)
        if other and other.lines:
            found.append(other.name)
        else:
            fresh = [(make, each) for each in _named_by(make, name) if (make, each) not in seen]
            pending += fresh
            seen.update(fresh)
    return tuple(dict.fromkeys(found))


def _named_by(make: Make, target: str) -> Iterable[str]:
    entry = make.entry(target)
    return dict.fromkeys([*entry.prerequisites, *entry.order_only, *entry.also_makes])
