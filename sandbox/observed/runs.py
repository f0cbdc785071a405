"""The runs that are going on, and which of them a thread belongs to."""

import os

from sandbox.fuse import process
from sandbox.observed.journal import Settings
from sandbox.observed.run import Run


class Runs:
    def __init__(self) -> None:
        self.active: dict[str, Run] = {}  # by the name of each one's subtree
        self._by_namespace: dict[str, Run] = {}
        self.nobody = Run(Settings((), ""), 0)  # stands for the processes that outlive their runs

    def enters(self, run: Run, thread: int) -> None:
        """The first to look a subtree up is the command itself, already in its own mount namespace."""
        run.namespace = _namespace(thread)
        if run.namespace:
            self._by_namespace[run.namespace] = run

    def end(self, name: str) -> Run:
        run = self.active.pop(name)
        if self._by_namespace.get(run.namespace) is run:
            del self._by_namespace[run.namespace]
        return run

    def of(self, thread: int) -> Run:
        if run := self._by_namespace.get(_namespace(thread)):
            return run
        # It has made a namespace of its own, or hides its own from us. The leader adopts every orphan.
        leaders = {run.leader: run for run in self.active.values()}
        while thread and thread not in leaders:
            thread = process.parent_of(thread)
        return leaders.get(thread, self.nobody)


def _namespace(thread: int) -> str:
    try:
        return os.readlink(f"/proc/{thread}/ns/mnt")
    except OSError:
        return ""
