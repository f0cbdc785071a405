"""Puts a step's outputs in a folder of the store, for a report to point at."""

import os
from collections.abc import Mapping

from hermetic.steps import facts, restore
from hermetic.steps.workspace import Workspace
from hermetic.store.folders import Folders
from hermetic.store.objects import BLOB


def keep_tree(workspace: Workspace, name: str, outputs: Mapping[str, str], upper: str = "") -> str:
    """Returns the folder. Call it while `writing`. `upper` holds the writes of a run on the side."""
    store = workspace.store
    folder = store.new_folder()
    for path, value in outputs.items():
        copy = f"{folder}/{workspace.relative(path)}"
        os.makedirs(os.path.dirname(copy), exist_ok=True)
        mode, _, blob = value[1:].partition(":")
        if value[:1] == facts.LINK:
            os.symlink(value[1:], copy)
        elif blob and (
            os.path.exists(source := store.path(BLOB, blob)) or os.path.isfile(source := upper + path)
        ):
            restore.copy(source, copy, int(mode, 8) | 0o600)
    folders = Folders(store)
    tree = folders.ingest(folder)
    store.update(name, lambda known: known.keep(tree))
    return folders.path(tree)
