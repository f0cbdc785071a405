"""hermetic-out: a link to each target's tree, or a copy of it on a file system that has no links."""

import errno
import os
import time
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

from hermetic.checkout import staging
from hermetic.checkout.files import Files, Output
from hermetic.checkout.ledger import BESIDE_LINKS, Ledger
from hermetic.engine.resolution import Resolution
from hermetic.graph import OUT_FOLDER, Graph, link_name
from hermetic.probe import Probe
from hermetic.store.folders import Folders
from hermetic.store.objects import CACHE
from hermetic.store.trees import Entry
from paths import FILE, FOLDER, LINK, Patterns, below, kind_of, withheld_by

_NO_LINKS = (errno.EPERM, errno.EOPNOTSUPP, errno.ENOSYS)
_IGNORE_ALL = b"*\n"


def prepare(graph: Graph, probe: Probe) -> None:
    folder = f"{graph.root}/{OUT_FOLDER}"
    if not os.path.lexists(folder):
        os.makedirs(folder, exist_ok=True)
        staging.write(f"{folder}/.gitignore", _IGNORE_ALL)
        probe.made_folder(folder)


class Links:
    def __init__(self, graph: Graph, folders: Folders, warnings: list[str]) -> None:
        self._graph = graph
        self._folders = folders
        self._warnings = warnings
        self._began_ns = time.time_ns()

    def prepare(self) -> None:
        with self._tolerating_read_only():
            prepare(self._graph, self._folders.store.probe)

    def deliver(self, resolutions: Iterable[Resolution]) -> None:
        """A link shows this build's result or is removed: none is left to show an older one."""
        with self._tolerating_read_only():
            for resolution in resolutions:
                if not resolution.target.group and not self._point(resolution.target.name, resolution.tree):
                    path = f"{OUT_FOLDER}/{link_name(resolution.target.name)}"
                    self._warnings.append(f"{path} is not as hermetic left it, so it stays; move it away")

    def abandon(self, requested: list[str], done: Mapping[str, Resolution]) -> None:
        """The build was stopped, so the targets that it did not get to have no result."""
        for name in {*self._graph.closure(requested), *done}:
            if not (self._graph.targets[name].group or (name in done and done[name].result)):
                with suppress(OSError):  # the reason for the stop is the error to report
                    self._point(name, done[name].tree if name in done else None)

    def _point(self, name: str, tree: str | None) -> bool:
        folder = self._folders.path(tree) if tree and tree in self._folders.ready else None
        store, link = self._folders.store, f"{self._graph.root}/{OUT_FOLDER}/{link_name(name)}"
        # A result that comes back must look newer than the one that it replaces, as to `cp -u` or rsync.
        replaces = os.path.islink(link) or len(store.record(name).shallow) > 1
        if tree and folder and replaces and store.writable and os.path.realpath(link) != folder:
            with suppress(PermissionError):  # another user's, in a shared store
                self._folders.redate(tree, self._began_ns)
        return point(store.probe, self._graph.root, name, folder)

    @contextmanager
    def _tolerating_read_only(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if os.access(self._graph.root, os.W_OK) and error.errno not in staging.READ_ONLY:
                raise staging.cannot_write(error) from None
            warning = "hermetic-out cannot be written; --json gives the folder of each output"
            self._warnings += [warning] if warning not in self._warnings else []


def point(probe: Probe, root: str, target: str, folder: str | None) -> bool:
    """Show `folder` under the target's name, or nothing. False if something of the user's is in the way."""
    links, name = probe.realpath(f"{root}/{OUT_FOLDER}"), link_name(target)
    link, text = f"{links}/{name}", folder
    if folder and links == f"{root}/{OUT_FOLDER}" and (inside := below(folder, root)):
        text = f"../{inside}"  # so that the checkout can be moved
    status = probe.lstat(link)
    if (kind_of(status) == LINK and probe.readlink(link) == text) or not (status or folder):
        return True
    probe.forget([link])
    if (status := probe.lstat(link)) and kind_of(status) != LINK:
        copies = _copies(root, probe)
        return copies.is_ours(name) and _copy(copies, name, folder)
    try:
        if text:
            with staging.replacing(link) as staged:
                os.symlink(text, staged)
                os.rename(staged, link)
    except OSError as error:
        text = None
        if error.errno not in _NO_LINKS or status:
            raise
        return _copy(_copies(root, probe), name, folder)
    finally:
        if status and not text:
            with suppress(FileNotFoundError):
                os.unlink(link)
        probe.wrote(link)
    return True


def _copies(root: str, probe: Probe) -> Ledger:
    return Ledger(probe.realpath(f"{root}/{OUT_FOLDER}"), f"{root}/{BESIDE_LINKS}/copies", probe)


def _copy(ledger: Ledger, name: str, folder: str | None) -> bool:
    probe, wanted = ledger.probe, {name: Output(name, Entry(FOLDER))} if folder else {}
    for path, kind in probe.find(folder, Patterns(["."]), Patterns()) if folder else ():
        real = f"{folder}/{path}"
        status = os.lstat(real)
        entry = Entry(kind, target=os.readlink(real) if kind == LINK else "")
        if kind == FILE:
            entry = Entry(FILE, probe.digest(real), status.st_size, bool(status.st_mode & 0o100))
        wanted[f"{name}/{path}"] = Output(name, entry._replace(withheld=withheld_by(status.st_mode)), real)
    unwanted = [path for path, placed in ledger.placed.items() if placed.owner == name and path not in wanted]
    return not Files(ledger, []).update(wanted, unwanted)


def clean(root: str, probe: Probe) -> list[str]:
    """Remove what hermetic put in hermetic-out. Returns the paths of the user's in it, which stay."""
    folder, left = f"{root}/{OUT_FOLDER}", []
    try:
        copies = _copies(root, probe)
        Files(copies, []).update({}, list(copies.placed))
        if not copies.placed:
            with suppress(FileNotFoundError, NotADirectoryError):
                os.unlink(f"{root}/{BESIDE_LINKS}/copies")
        with suppress(OSError):  # it stays while an output-dir has copies to account for
            os.rmdir(f"{root}/{BESIDE_LINKS}")
        for name in sorted(os.listdir(folder)) if os.path.isdir(folder) else ():
            if os.path.islink(link := f"{folder}/{name}") and f"/{CACHE}/" in os.readlink(link):
                os.unlink(link)
            elif name != ".gitignore" and f"{OUT_FOLDER}/{name}" != BESIDE_LINKS:
                left.append(f"{OUT_FOLDER}/{name}")
        ignore = f"{folder}/.gitignore"
        if not os.path.islink(folder) and probe.kind(ignore) == FILE and os.listdir(folder) == [".gitignore"]:
            if probe.read(ignore, len(_IGNORE_ALL)) != _IGNORE_ALL:
                return [f"{OUT_FOLDER}/.gitignore"]
            os.unlink(ignore)
            os.rmdir(folder)
    except OSError as error:
        raise staging.cannot_write(error) from None
    return left
