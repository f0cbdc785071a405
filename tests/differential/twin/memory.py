"""What hermetic can know of a step, and so whether it may add a run for it, and whether it must.

The two answers differ only where hermetic cannot be sure what is on disk: after a failure, or after the
plain tool has run the step.
"""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from tests.differential.twin.steps import UNWATCHED, Added, facts_now, files_read
from tests.differential.twin.trees import content


class Look(NamedTuple):
    """A step's files at one moment."""

    facts: dict[str, str]
    outputs: list[str | None]
    newer: set[str]  # the facts whose files are newer than its target


def look(step, root, variables):
    target, newer = root / step.target, set()
    for name, path in files_read(step, root).items():
        if path.exists() and target.exists() and path.stat().st_mtime_ns > target.stat().st_mtime_ns:
            newer.add(name)
    outputs = [content(root / path) for path in step.outputs]
    if step.kind == "key" and outputs[0] and not re.search("mine|half", str(outputs[0])):
        outputs = ["a key"]  # each tree has its own
    return Look(facts_now(step, root, variables), outputs, newer)


def changed(old, new):
    return {name for name in old.keys() | new.keys() if old.get(name) != new.get(name)} - {UNWATCHED}


@dataclass
class Memory:
    facts: dict[str, str] = field(default_factory=dict)  # of the last run that passed, whoever started it
    outputs: list[str | None] = field(default_factory=list)  # as that run, or a later kill, left them
    known: bool = False  # hermetic is sure to have a record of that run
    records: list[dict[str, str]] = field(default_factory=list)  # all the facts that it may have on record
    unfinished: bool = False  # the last run that hermetic started failed or was killed
    killed: bool = False  # it was killed, and nobody has run the step since

    def note_pass(self, facts, outputs, observed):
        self.known = observed or (self.known and (facts, outputs) == (self.facts, self.outputs))
        self.facts, self.outputs, self.killed = facts, outputs, False
        if observed:
            self.records, self.unfinished = [facts], False

    def note_failure(self, outputs, observed):
        self.known &= outputs == self.outputs
        self.unfinished |= observed
        self.killed = False

    def note_kill(self, outputs):
        self.outputs, self.known, self.unfinished, self.killed = outputs, False, True, True

    def note_learning(self, step, before, after, surely):
        """`hermetic build` has had the chance to run the step on the side."""
        if self.known:
            return
        faithful = before.facts == after.facts == self.facts and after.outputs == self.outputs
        first = not (self.records or self.unfinished)
        self.known = surely and first and faithful and step.added is Added.WHEN_STALE
        self.records += [before.facts, after.facts]

    def forget(self):
        """The store is gone."""
        self.known, self.records, self.unfinished, self.killed = False, [], False, False

    def may_add(self, step, before, facts, learns):
        """Whether a run that saw `facts` is allowed even if the plain tool finds the step up to date."""
        if self.unfinished:
            return True
        if step.added is Added.NEVER or not (self.records or learns):
            return False
        if self.known and self._edited(before):
            return False
        if before.newer and not self.known:
            return True
        return any(changed(old, new) for old in (self.facts, *self.records) for new in (before.facts, facts))

    def _edited(self, now):
        return any(new not in (old, None) for old, new in zip(self.outputs, now.outputs, strict=True))

    def why_stale(self, step, now, learns, generated_too):
        """Why hermetic should have run the step, or None."""
        if step.added in (Added.NEVER, Added.PERHAPS) or now.outputs != self.outputs:
            return None
        if self.killed:
            return "it was killed"
        names = changed(self.facts, now.facts)
        if not self.known:
            names &= now.newer if learns and not (self.records or self.unfinished) else set()
        is_forced = step.kind == "forced" or any(dep.kind == "phony" for dep in step.deps)
        for peeked in step.peeks:  # a miss is no fact if a step makes the file later
            # A forced step catches up in the next build, as under the plain tool.
            if is_forced or not (generated_too and self.facts.get(peeked.target)):
                names.discard(peeked.target)
        reasons = (f"{name} was {self.facts.get(name)!r} and is {now.facts.get(name)!r}" for name in names)
        return ", ".join(sorted(reasons)) or None
