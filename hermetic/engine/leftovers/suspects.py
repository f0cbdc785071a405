"""Finds which of a run's inputs an earlier build may have left in the checkout."""

from hermetic.engine.leftovers.tracked import Tracked
from hermetic.store.objects import Store
from hermetic.store.traces import Shallow
from sandbox.rules.shown import READ
from sandbox.rules.view import ProjectView


async def find(project: ProjectView, store: Store, tracked: Tracked, trace: Shallow) -> list[set[str]]:
    """Groups of inputs to try the run without: those that look built, and those that it only copied.

    They are apart because the run fails as soon as one true source is hidden.
    """
    read = {
        path: fact.value
        for fact in trace.facts
        if fact.aspect == READ and (path := project.relative(fact.path))
    }
    outputs = {entry.blob for entry in (store.tree(trace.output) or {}).values() if entry.size}
    built = set(filter(project.is_leftover, read))
    copied = {path for path, blob in read.items() if blob in outputs}
    groups = [built] if built == copied else [built, copied]
    # A clean checkout has what git tracks.
    return [group - await tracked.unmodified() for group in groups if group]
