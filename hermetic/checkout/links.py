"""hermetic-out: a link to each target's tree."""

import errno
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress

from hermetic.engine.resolution import Resolution
from hermetic.graph import OUT_FOLDER, Graph, link_name
from hermetic.probe import Probe
from hermetic.store.folders import Folders
from sandbox import LINK, below, kind_of


def prepare(graph: Graph, probe: Probe) -> None:
    folder = f"{graph.root}/{OUT_FOLDER}"
    if not os.path.lexists(folder):
        os.makedirs(folder, exist_ok=True)
        with open(f"{folder}/.gitignore", "w") as file:
            file.write("*\n")
        probe.made_folder(folder)


class Links:
    def __init__(self, graph: Graph, folders: Folders, warnings: list[str]) -> None:
        self._graph = graph
        self._folders = folders
        self._warnings = warnings

    def prepare(self) -> None:
        with self._tolerating_read_only():
            prepare(self._graph, self._folders.store.probe)

    def deliver(self, resolutions: Iterable[Resolution]) -> None:
        """A link shows this build's result or is removed: none is left to show an older one."""
        folders = self._folders
        with self._tolerating_read_only():
            for resolution in resolutions:
                name, tree = resolution.target.name, resolution.tree
                folder = folders.path(tree) if tree and tree in folders.ready else None
                if not resolution.target.group and not point(
                    folders.store.probe, self._graph.root, name, folder
                ):
                    self._warnings.append(
                        f"{OUT_FOLDER}/{link_name(name)} is not a link, so it was left; move it away"
                    )

    def abandon(self, requested: list[str], done: Mapping[str, Resolution]) -> None:
        """The build was stopped. What it did not get to has no result."""
        targets = self._graph.targets
        names = self._graph.closure(requested)
        with suppress(OSError):
            self.deliver(done.get(name) or Resolution(targets[name], "skipped") for name in names)

    @contextmanager
    def _tolerating_read_only(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            if os.access(self._graph.root, os.W_OK) and error.errno not in (errno.EACCES, errno.EROFS):
                raise
            warning = "hermetic-out cannot be written; --json gives the folder of each output"
            self._warnings += [warning] if warning not in self._warnings else []


def point(probe: Probe, root: str, target: str, folder: str | None) -> bool:
    """False if something of the user's is in the way."""
    links = probe.realpath(f"{root}/{OUT_FOLDER}")
    link = f"{links}/{link_name(target)}"
    if folder and links == f"{root}/{OUT_FOLDER}" and (inside := below(folder, root)):
        folder = f"../{inside}"  # so that the checkout can be moved
    status = probe.lstat(link)
    if status and kind_of(status) != LINK:
        return False
    if (status and probe.readlink(link)) != folder:
        if folder:
            os.symlink(folder, staged := f"{links}/.{os.urandom(8).hex()}")
            os.rename(staged, link)
        else:
            with suppress(FileNotFoundError):
                os.unlink(link)
        probe.wrote(link)
    return True


def clean(root: str, probe: Probe) -> list[str]:
    """Remove hermetic-out. Returns the paths in it that hermetic did not write, which stay."""
    folder = f"{root}/{OUT_FOLDER}"
    for name, kind in probe.entries(folder).items():
        if kind == LINK:
            os.unlink(f"{folder}/{name}")
    left = [f"{OUT_FOLDER}/{name}" for name, kind in probe.entries(folder).items() if kind != LINK]
    return [path for path in left if path != f"{OUT_FOLDER}/.gitignore"]
