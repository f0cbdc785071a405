"""Copies outputs into the store, and puts them back as the command left them."""

import errno
import os
import stat
from collections.abc import Sequence
from contextlib import suppress

from hermetic.store import step_traces
from hermetic.store.objects import BLOB, Store
from hermetic.store.step_traces import Output


def copy(source: str, destination: str, mode: int) -> None:
    """Copies to a new file, and leaves the holes as holes."""
    with (
        open(os.open(source, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb", buffering=0) as original,
        open(
            os.open(destination, os.O_WRONLY | os.O_CREAT | os.O_EXCL, mode), "wb", buffering=0
        ) as duplicate,
    ):
        status, position = os.fstat(original.fileno()), 0
        is_sparse = status.st_blocks * 512 < status.st_size
        while position < status.st_size:
            end = status.st_size
            if is_sparse:
                try:
                    position = original.seek(position, os.SEEK_DATA)
                except OSError as error:
                    if error.errno != errno.ENXIO:
                        raise
                    break
                end = original.seek(position, os.SEEK_HOLE)
                duplicate.seek(position)
            if not (sent := os.sendfile(duplicate.fileno(), original.fileno(), position, end - position)):
                break
            position += sent
        if is_sparse:
            duplicate.truncate(status.st_size)


def restore(store: Store, outputs: Sequence[Output]) -> None:
    """They are dated now, in the order in which the command wrote them, unless it set a time itself."""
    folders = sorted(output for output in outputs if output.kind == step_traces.FOLDER)
    for output in sorted((each for each in outputs if each.kind == step_traces.REMOVED), reverse=True):
        with suppress(FileNotFoundError):
            (os.rmdir if stat.S_ISDIR(os.lstat(output.path).st_mode) else os.unlink)(output.path)
    for output in folders:
        if not os.path.isdir(output.path):
            with suppress(FileNotFoundError):
                os.unlink(output.path)
            os.makedirs(output.path, exist_ok=True)
    for output in outputs:
        if output.kind in (step_traces.FILE, step_traces.LINK, step_traces.HARD_LINK):
            _place(store, output)
    for output in reversed(folders):
        os.chmod(output.path, output.mode)
        os.utime(output.path) if output.time is None else os.utime(output.path, ns=(output.time,) * 2)


def _place(store: Store, output: Output) -> None:
    staged = f"{os.path.dirname(output.path)}/.hermetic-{os.urandom(8).hex()}"
    try:
        if output.kind == step_traces.FILE:
            copy(store.path(BLOB, output.content), staged, 0o600)
            os.chmod(staged, output.mode)
        elif output.kind == step_traces.LINK:
            os.symlink(output.content, staged)
        else:
            os.link(output.content, staged)
        if output.time is not None:
            os.utime(staged, ns=(output.time,) * 2, follow_symlinks=False)
        os.rename(staged, output.path)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(staged)
