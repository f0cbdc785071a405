"""Files that the user asks for by name: reports, and the manifest."""

import os
import shutil
from contextlib import suppress

from hermetic.checkout import staging
from hermetic.errors import FileError


def create(file: str, text: str) -> None:
    """Raises FileExistsError rather than replace anything."""
    with open(file, "x") as stream:
        stream.write(text)


def rewrite(file: str, data: bytes) -> None:
    """Replace the bytes all at once, and keep the owner and the mode."""
    real = os.path.realpath(file)
    status = os.stat(real)
    with staging.replacing(real) as staged:
        with open(os.open(staged, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(stream.fileno())
        with suppress(OSError):  # only root may, and only root needs to
            os.chown(staged, status.st_uid, status.st_gid)
        shutil.copymode(real, staged)
        os.replace(staged, real)


def write_report(file: str, text: str) -> None:
    """Whole or not at all, unless it is a device or a pipe."""
    try:
        if os.path.exists(file) and not os.path.isfile(file):
            with open(file, "wb") as stream:
                stream.write(text.encode(errors="surrogateescape"))
        else:
            os.makedirs(os.path.dirname(real := os.path.realpath(file)), exist_ok=True)
            staging.write(real, text.encode(errors="surrogateescape"))
    except OSError as error:
        raise FileError(file, None, f"cannot be written: {error.strerror}; name another place") from None
