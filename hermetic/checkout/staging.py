"""Single files: write one whole or not at all, and say which it was if that fails."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from hermetic.errors import HermeticError

READ_ONLY = (errno.EROFS, errno.EACCES)


@contextmanager
def replacing(file: str) -> Iterator[str]:
    """Yields a new name beside `file`, which the caller renames. An OSError comes out naming `file`."""
    staged = f"{os.path.dirname(file)}/.hermetic-{os.urandom(8).hex()}"
    try:
        yield staged
    except OSError as error:
        raise OSError(error.errno, error.strerror, file) from None
    finally:
        with suppress(OSError):
            os.unlink(staged)


def write(file: str, data: bytes) -> None:
    with replacing(file) as staged:
        with open(staged, "xb") as stream:
            stream.write(data)
        os.replace(staged, file)


def cannot_write(error: OSError) -> HermeticError:
    full = error.errno in (errno.ENOSPC, errno.EDQUOT)
    fix = "make room on the disk that holds it" if full else "make way for it, and build again"
    return HermeticError(f"cannot write {error.filename}: {error.strerror}; {fix}")
