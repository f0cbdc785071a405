"""A probe's notes in a form that is quick to store and to check."""

import contextlib
import os
import stat
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from hermetic import STORE_FOLDER
from hermetic.store import memo

if TYPE_CHECKING:
    from hermetic.probe import Probe


def taken_by(probe: "Probe") -> dict[str, Any]:
    absent, folders, stamped = [], [], {}
    for path, status in probe.statuses.items():
        if status is None:
            absent.append(path)
        elif stat.S_ISDIR(status.st_mode) and path not in probe.listings:
            folders.append(path)  # only passed through: what else it holds is of no account
        else:
            stamped[path] = (status.st_ctime_ns, status.st_ino, status.st_size, status.st_mode)
    environment = {name: _hashed(value) for name, value in probe.environment.items()}
    return {"environment": environment, "absent": absent, "folders": folders, "stamped": stamped}


def _hashed(value: str | None) -> str | None:
    """A passed variable may be a secret."""
    if value is None:
        return None
    from hashlib import blake2b

    return blake2b(os.fsencode(value)).hexdigest()


def still_hold(notes: dict[str, Any]) -> bool:
    if any(_hashed(os.environ.get(name)) != value for name, value in notes["environment"].items()):
        return False
    lstat = os.lstat
    try:
        for path, expected in notes["stamped"].items():
            status = lstat(path)
            if (status.st_ctime_ns, status.st_ino, status.st_size, status.st_mode) != expected:
                return False
        if not all(stat.S_ISDIR(lstat(path).st_mode) for path in notes["folders"]):
            return False
    except OSError:
        return False
    return not any(map(os.path.lexists, notes["absent"]))


def mark_used(store: str, request: str) -> None:
    with contextlib.suppress(OSError):
        os.utime(memo.path_of(store, f"used/{request}"))


def stores_above(folder: str) -> Iterator[str]:
    """Only a front end knows the root. But notes vouch for themselves, wherever they are found."""
    while True:
        yield f"{folder}/{STORE_FOLDER}"
        if folder == "/":
            return
        folder = os.path.dirname(folder)
