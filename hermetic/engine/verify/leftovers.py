"""Which of a run's inputs an earlier build may have left in the checkout."""

from hermetic.engine.running.tracked import Tracked
from hermetic.store.objects import Store
from hermetic.store.traces import Shallow
from sandbox.rules.shown import READ
from sandbox.rules.view import Project


class Leftovers:
    def __init__(self, project: Project, store: Store) -> None:
        self._project = project
        self._store = store
        self._tracked = Tracked(project.layout.root)

    async def suspects(self, trace: Shallow) -> list[set[str]]:
        """Groups of inputs to try the run without: those that look built, and those that it only copied.

        They are apart because the run fails as soon as one true source is hidden.
        """
        read = {
            path: fact.value
            for fact in trace.facts
            if fact.aspect == READ and (path := self._project.relative(fact.path))
        }
        outputs = {entry.blob for entry in (self._store.tree(trace.output) or {}).values() if entry.size}
        built = set(filter(self._project.is_leftover, read))
        copied = {path for path, blob in read.items() if blob in outputs}
        groups = [built] if built == copied else [built, copied]
        # A clean checkout has what git tracks.
        return [group - await self._tracked.unmodified() for group in groups if group]
