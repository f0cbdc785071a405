"""After a run: list what it wrote in the project, and move what is to be kept to its output folder."""

import os
import stat

from paths import Patterns, below, join, kind_of, scratch
from sandbox.job import Job, Outcome
from sandbox.launcher.overlay import OPAQUE
from sandbox.rules.layout import Layout

_TEMPORARY = ("/tmp", "/var/tmp")


def harvest(upper: str, job: Job, layout: Layout, outcome: Outcome) -> None:
    """Notes in `outcome` what the run changed."""
    in_place, keep = job.grants.in_place is not None, Patterns(job.keep)

    def destination(path: str) -> str | None:
        """Where a written path is kept, if it is. A run that writes in place keeps all its writes."""
        relative = below(path, layout.mount)
        if relative is None or not (in_place or keep.matches(relative)):
            return None
        from_cwd = None if in_place else below(path, job.cwd)
        return join(job.out, relative if from_cwd is None else from_cwd)

    for mount in dict.fromkeys([layout.mount, *_TEMPORARY]):
        if not os.path.isdir(upper + mount):
            continue
        for inner, status in scratch.walk(upper + mount):
            path = f"{mount}/{inner}"
            if not stat.S_ISDIR(status.st_mode):
                outcome.writes.append(path)
                if kind_of(status) is None:
                    outcome.removed.add(path)
            elif in_place and (os.path.dirname(path) in outcome.new_folders or _is_opaque(upper + path)):
                outcome.new_folders.add(path)
            if mount not in _TEMPORARY and path not in job.binds and (kept := destination(path)):
                _keep(upper + path, status, kept, job.out, move=True)
    for mount, folder in job.binds.items():
        relative = below(mount, layout.mount)
        if relative is not None and keep.may_hold(relative):
            for inner, status in scratch.walk(folder):
                if kept := destination(f"{mount}/{inner}"):
                    _keep(f"{folder}/{inner}", status, kept, job.out, move=False)


def move_all(folder: str, out: str) -> None:
    for inner, status in scratch.walk(folder):
        _keep(f"{folder}/{inner}", status, f"{out}/{inner}", out, move=True)


def _is_opaque(folder: str) -> bool:
    try:
        return os.getxattr(folder, OPAQUE) == b"y"
    except OSError:
        return False


def _keep(source: str, status: os.stat_result, destination: str, out: str, move: bool) -> None:
    if kind_of(status) is None:  # a deletion, a FIFO or a socket
        return
    is_folder = stat.S_ISDIR(status.st_mode)
    scratch.make_folders(destination if is_folder else os.path.dirname(destination), out)
    if not is_folder:
        scratch.remove(destination)
        (scratch.move_file if move else scratch.copy_file)(source, destination, status)
    elif destination != out:
        os.chmod(destination, stat.S_IMODE(status.st_mode) | 0o700)
