"""Files that the user asks for by name: reports, and the manifest."""

import os
import shutil
import tempfile
from contextlib import suppress

from hermetic.errors import FileError


def create(file: str, text: str) -> None:
    """Raises FileExistsError rather than replace anything."""
    with open(file, "x") as stream:
        stream.write(text)


def rewrite(file: str, data: bytes) -> None:
    """Replace the bytes all at once, and keep the owner and the mode."""
    real = os.path.realpath(file)
    status = os.stat(real)
    descriptor, temporary = tempfile.mkstemp(prefix=".hermetic-fix-", dir=os.path.dirname(real))
    try:
        with open(descriptor, "wb") as stream:
            stream.write(data)
            stream.flush()
            os.fsync(descriptor)
        with suppress(OSError):  # only root may, and only root needs to
            os.chown(temporary, status.st_uid, status.st_gid)
        shutil.copymode(real, temporary)
        os.replace(temporary, real)
    except BaseException:
        os.unlink(temporary)
        raise


def write_report(file: str, text: str) -> None:
    """Whole or not at all, unless it is a device or a pipe."""
    real = os.path.realpath(file)
    special = os.path.exists(file) and not os.path.isfile(file)
    staged = file if special else f"{real}.{os.getpid()}.tmp"
    try:
        if not special:
            os.makedirs(os.path.dirname(real), exist_ok=True)
        with open(staged, "w", encoding="utf-8") as stream:
            stream.write(text)
        if not special:
            os.replace(staged, real)
    except OSError as error:
        if not special:
            with suppress(OSError):
                os.unlink(staged)
        raise FileError(file, None, f"cannot be written: {error.strerror}; name another place") from None
