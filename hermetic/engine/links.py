"""hermetic-out: a link to each target's tree."""

import os
from collections.abc import Iterable
from contextlib import suppress

from hermetic.engine.resolution import Resolution
from hermetic.engine.session import Session
from hermetic.graph import OUT_FOLDER, Graph, link_name
from hermetic.probe import Probe
from sandbox.disk import LINK, below, kind_of


def prepare(graph: Graph, probe: Probe) -> None:
    folder = f"{graph.root}/{OUT_FOLDER}"
    if not os.path.lexists(folder):
        os.makedirs(folder, exist_ok=True)
        with open(f"{folder}/.gitignore", "w") as file:
            file.write("*\n")
        probe.made_folder(folder)


def update(session: Session, resolutions: Iterable[Resolution]) -> None:
    """A link is right or it is gone: none is left to show an older result."""
    for resolution in resolutions:
        name, tree = resolution.target.name, resolution.tree
        folder = session.folders.path(tree) if tree and tree in session.folders.ready else None
        if not resolution.target.group and not point(session.probe, session.graph.root, name, folder):
            session.warnings.append(
                f"{OUT_FOLDER}/{link_name(name)} is not a link, so it was left; move it away"
            )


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
