"""Saves a file that someone may have written by hand, before it is replaced."""

import os
import shutil
import stat

_COMPILED = (b"\x7fELF", b"!<thin>\n", b"BC\xc0\xde")  # not a full archive, which can hold any file


def keep_copy(path: str, root: str, folder: str) -> str:
    """Returns the copy, or "" for what cannot hold anyone's words. Raises OSError."""
    try:
        status = os.lstat(path)
    except OSError:
        return ""
    if stat.S_ISLNK(status.st_mode):
        os.symlink(os.readlink(path), kept := _new_name(path, root, folder))
        return kept
    if not (stat.S_ISREG(status.st_mode) and status.st_size):
        return ""
    with open(path, "rb") as original:
        if original.read(8).startswith(_COMPILED):
            return ""
        original.seek(0)
        kept = _new_name(path, root, folder)
        with open(os.open(kept, os.O_WRONLY | os.O_CREAT, status.st_mode & 0o666 | 0o400), "wb") as copy:
            shutil.copyfileobj(original, copy)
    return kept


def _new_name(path: str, root: str, folder: str) -> str:
    base, number = f"{folder}/{os.path.relpath(path, root).replace('../', '')}", 1
    os.makedirs(os.path.dirname(base), exist_ok=True)
    while os.path.lexists(kept := f"{base}.~{number}~"):
        number += 1
    return kept
