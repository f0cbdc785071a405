"""What a trace from elsewhere must be before the coordinator looks anything up on its word."""

import os
from collections.abc import Iterable

from hermetic.graph import Target
from hermetic.remote.reapi.messages import BadAnswerError
from hermetic.store import trees
from hermetic.store.folders import Folders
from hermetic.store.objects import BLOB, TREE, Store
from hermetic.store.traces import ENV, Fact, HostSet, Shallow
from paths import join
from sandbox.rules.view import ProjectView

_NAME_BYTES = 255
_PATH_BYTES = 4095


class Admission:
    def __init__(self, store: Store, project: ProjectView) -> None:
        self._store = store
        self._project = project
        self._hosts = {"": True}
        self._direct: dict[str, bool] = {}

    def admits(self, target: Target, name: str) -> bool:
        """Whether it asks only what a run of `target` on this machine could have asked."""
        trace = self._store.trace(Shallow, name)
        return (
            trace is not None
            and all(request.key in target.pass_env for request in trace.requests if request.kind == ENV)
            and self._pass_no_link(trace.facts)
            and self._admits_host(trace.host)
        )

    def _admits_host(self, name: str) -> bool:
        chain = []
        while name not in self._hosts:
            host = self._store.trace(HostSet, name)
            if host is None:
                return False
            chain.append((name, host))
            name = host.parent
        for name, host in reversed(chain):
            self._hosts[name] = self._hosts[host.parent] and self._pass_no_link(host.facts)
        return self._hosts[name]

    def _pass_no_link(self, facts: Iterable[Fact]) -> bool:
        """A run's paths come with their links resolved. One that does not could name any file here."""
        for folder in {os.path.dirname(fact.path) for fact in facts}:
            if folder not in self._direct:
                relative = self._project.relative(folder)
                real = folder if relative is None else join(self._project.layout.root, relative)
                self._direct[folder] = self._store.probe.realpath(real) == real
            if not self._direct[folder]:
                return False
        return True


def check_form(folders: Folders, kind: str, data: bytes) -> None:
    """Raises BadAnswerError for what does not belong in the store."""
    if kind == TREE:
        tree = trees.decode(data)
        fit = (
            tree is not None
            and fit_on_disk(folders, tree)
            and all(len(os.fsencode(entry.target)) <= _PATH_BYTES for entry in tree.values())
        )
    else:
        fit = kind == BLOB or bool(Shallow.decode(data) or HostSet.decode(data))
    if not fit:
        raise BadAnswerError("holds a malformed or unsafe result")


def fit_on_disk(folders: Folders, paths: Iterable[str]) -> bool:
    room = _PATH_BYTES - len(os.fsencode(folders.path("0" * 64))) - 1
    return all(
        len(path) <= room and len(os.path.basename(path)) <= _NAME_BYTES for path in map(os.fsencode, paths)
    )
