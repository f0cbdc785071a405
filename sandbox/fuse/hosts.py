"""Views of the host, and what they learn: within a build, and from one build to the next.

What is saved is only a list of paths to look at again, so it can cost time but never make a result wrong.
"""

import itertools
import marshal
import os
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

from paths import FILE, FOLDER, Disk, Patterns, settle
from sandbox.fuse.observer import Observer
from sandbox.launcher import learned
from sandbox.rules.host import HostView
from sandbox.rules.layout import Layout
from sandbox.rules.libraries import LOADER_CACHE
from sandbox.rules.shown import Shown
from sandbox.rules.toolchain import TOOLCHAIN

_SAVED_SCOPES = 4
_SAVED_BYTES = 256 << 20  # of files to copy for one scope

_Known = dict[str, str]  # the fact of each path that was opened or was missing
_numbers = itertools.count()


@dataclass
class SharedHost:
    """A view of the host that serves one run at a time, so that a hidden file is blamed on the right one."""

    name: str
    observer: Observer
    remount: bool = False
    stale: bool = False  # it is to be retired when its run ends

    def files_to_learn(self) -> dict[str, Shown] | None:
        """A new layer, once the requests that it would have spared cost more than building it."""
        observer = self.observer
        if observer.repeatable * 2 <= len(observer.opened):
            return None
        observer.repeatable = 0
        return {path: observer.shown[path] for path in observer.opened if path != LOADER_CACHE}


def _new_host(layout: Layout, network: bool) -> SharedHost:
    return SharedHost(f"host{os.getpid()}.{next(_numbers)}", Observer(HostView(layout, Disk(), network)))


class Hosts:
    """Hands out views of the host. The first for a scope starts with what an earlier build learned."""

    def __init__(self) -> None:
        self._saved: dict[str, _Known] = {}  # by scope, the most recently used first
        self._ready: dict[tuple[Layout, str], SharedHost] = {}

    def preload(self, saved: bytes, is_needed: Callable[[], bool]) -> None:
        """Use the time until the worker `is_needed` to build the layers that `save` described."""
        try:
            fields, scopes = marshal.loads(saved)
            layout = Layout(**fields)
        except (EOFError, ValueError, TypeError):  # there is none, or it is from another version
            return
        for scope, known in scopes.items():
            self._saved[scope] = known
            if is_needed():
                continue
            host = _new_host(layout, network=False)
            with suppress(OSError):
                if files := _look_again(host.observer, known):
                    learned.build_layer(host.name, files)
                    self._ready[layout, scope] = host
                    continue
            del self._saved[scope]

    def new(self, layout: Layout, scope: str, network: bool) -> SharedHost:
        ready = None if network else self._ready.pop((layout, scope), None)
        return ready or _new_host(layout, network)

    def save(self, layout: Layout, views: Iterable[tuple[str, SharedHost]]) -> bytes | None:
        """What these views, by scope, have learned of the toolchains. None if nothing is new."""
        used: dict[str, _Known] = {}
        # A host path that is one file is more likely a recipe's data, which others need not depend on.
        toolchain = Patterns(TOOLCHAIN, (path[1:] for path in layout.host_paths if os.path.isdir(path)))
        for scope, host in views:
            known, opened = used.setdefault(scope, {}), host.observer.opened
            room = _SAVED_BYTES
            for path, shown in host.observer.shown.items():
                keyed = (shown.observed or path == LOADER_CACHE) and not shown.verdict
                wanted = keyed and (shown.kind is None or path in opened)
                if wanted and shown.size <= room and (path in known or toolchain.matches(path[1:])):
                    known[path] = shown.fact
                    room -= shown.size
        scopes = {scope: (used.get(scope) or self._saved.get(scope, {})) for scope in [*used, *self._saved]}
        scopes = dict(itertools.islice(scopes.items(), _SAVED_SCOPES))
        if scopes == self._saved:
            return None
        self._saved = scopes
        fields = {name: getattr(layout, name) for name in layout.__dataclass_fields__}
        return marshal.dumps((fields, scopes))


def _look_again(observer: Observer, known: _Known) -> dict[str, Shown] | None:
    """Observe the paths as a run would. None if the toolchain has changed, and so must be learned anew."""
    files, folders = {}, {"/"}

    def is_folder(path: str) -> bool:
        if path not in folders and is_folder(os.path.dirname(path)) and observer.look(path).kind == FOLDER:
            folders.add(path)
        return path in folders

    for path, fact in known.items():
        if not is_folder(os.path.dirname(path)) or (shown := observer.look(path)).fact != fact:
            return None
        if shown.real and shown.kind == FILE:
            settle(os.lstat(shown.real))
        if shown.kind:
            observer.use(path, shown, 0, shown.version)
        if path != LOADER_CACHE:
            files[path] = shown
    observer.repeatable = 0
    return files
