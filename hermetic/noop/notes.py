"""A probe's notes in a form that is quick to store and to check."""

import os
import stat

from hermetic import STORE_FOLDER, folders_above
from hermetic.noop import stamps
from hermetic.store import memo

TYPE_CHECKING = False  # `typing` takes a while to load
if TYPE_CHECKING:
    from typing import Any

    from hermetic.probe import Probe

ANY_FOLDER = ()  # in place of the stamp of a folder that was not listed, and so only has to stay a folder


def taken_by(probe: "Probe") -> "dict[str, Any]":
    stamped: dict[str, stamps.Brief] = {}
    for path, status in probe.statuses.items():
        if status and stat.S_ISDIR(status.st_mode) and path not in probe.listings:
            stamped[path] = ANY_FOLDER
        else:
            stamped[path] = status and stamps.brief(status)
    environment = {name: hashed(value) for name, value in probe.environment.items()}
    return {"environment": environment, "kernel": os.uname().release, "stamps": stamped}


def hashed(value: str | None) -> str | None:
    """Only a hash is stored, since a passed variable may be a secret."""
    if value is None:
        return None
    from hashlib import blake2b

    return blake2b(os.fsencode(value)).hexdigest()


def changed(notes: "dict[str, Any]") -> list[str] | None:
    """The paths that differ from their notes. None if something else does."""
    if any(hashed(os.environ.get(name)) != value for name, value in notes["environment"].items()):
        return None
    if notes["kernel"] != os.uname().release:  # a result may be keyed on it
        return None
    stamped = notes["stamps"]
    moved = stamps.moved_among(stamped)
    return [path for path in moved if not (stamped[path] == ANY_FOLDER and _is_folder(path))]


def _is_folder(path: str) -> bool:
    try:
        return stat.S_ISDIR(os.lstat(path).st_mode)
    except OSError:
        return False


def mark_used(store: str, request: str) -> None:
    try:  # noqa: SIM105, since contextlib takes a while to load
        os.utime(memo.path_of(store, f"used/{request}"))
    except OSError:
        pass


def stores_above(folder: str) -> list[str]:
    """Where a store could be. Only a front end knows the root, but notes from any store will do."""
    return [f"{above}/{STORE_FOLDER}" for above in folders_above(folder)]
