"""A probe's notes in a form that is quick to store and to check."""

import contextlib
import os
import stat
from typing import TYPE_CHECKING, Any

from hermetic import STORE_FOLDER, folders_above
from hermetic.noop import stamps
from hermetic.store import memo

if TYPE_CHECKING:
    from hermetic.probe import Probe


def taken_by(probe: "Probe") -> dict[str, Any]:
    absent, folders, stamped = [], [], []
    for path, status in probe.statuses.items():
        if status is None:
            absent.append(path)
        elif stat.S_ISDIR(status.st_mode) and path not in probe.listings:
            folders.append(path)  # it was not listed, so it only has to stay a folder
        else:
            stamped.append((path, stamps.brief(status)))
    environment = {name: _hashed(value) for name, value in probe.environment.items()}
    files = {"absent": absent, "folders": folders, "stamped": stamped}
    return {"environment": environment, "kernel": os.uname().release, **files}


def _hashed(value: str | None) -> str | None:
    """Only a hash is stored, since a passed variable may be a secret."""
    if value is None:
        return None
    from hashlib import blake2b

    return blake2b(os.fsencode(value)).hexdigest()


def still_hold(notes: dict[str, Any]) -> bool:
    if any(_hashed(os.environ.get(name)) != value for name, value in notes["environment"].items()):
        return False
    if notes.get("kernel") != os.uname().release:  # a result may be keyed on it
        return False
    # An older version also noted dry runs of make, which the stamps alone cannot vouch for.
    return not notes.get("commands") and _files_unchanged(notes)


def _files_unchanged(notes: dict[str, Any]) -> bool:
    try:
        if any(map(os.path.lexists, notes["absent"])):
            return False
        folders_stand = all(stat.S_ISDIR(os.lstat(path).st_mode) for path in notes["folders"])
        return folders_stand and stamps.unchanged(notes["stamped"])
    except OSError:
        return False


def mark_used(store: str, request: str) -> None:
    with contextlib.suppress(OSError):
        os.utime(memo.path_of(store, f"used/{request}"))


def stores_above(folder: str) -> list[str]:
    """Where a store could be. Only a front end knows the root, but notes from any store will do."""
    return [f"{above}/{STORE_FOLDER}" for above in folders_above(folder)]
