"""Sizes as the user writes them, and as the disk counts them."""

import os
import re
import stat
from contextlib import suppress

from hermetic.errors import UsageError

VARIABLE = "HERMETIC_STORE_MAX_SIZE"

_DEFAULT = "10G"
_UNITS = ("", "K", "M", "G", "T")


def parse(text: str, place: str) -> int:
    if match := re.fullmatch(r"(\d{1,18}(?:\.\d+)?) ?([KMGT]?)(?:I?B)?", text.upper(), re.ASCII):
        return int(float(match[1]) * 1024 ** _UNITS.index(match[2]))
    raise UsageError(f"{place}: {text!r} is not a size; write it as 500M or 10G")


def show(size: int) -> str:
    power = min(max(size.bit_length() - 1, 0) // 10, len(_UNITS) - 1)
    return f"{size / 1024**power:.1f} {_UNITS[power]}iB" if power else f"{size} B"


def limit() -> int:
    return parse(os.environ.get(VARIABLE) or _DEFAULT, VARIABLE)


def taken(status: os.stat_result) -> int:
    return status.st_blocks * 512


def on_disk(path: str, counted: set[int] | None = None) -> int:
    """As `du` gives it. A file with several names counts once: `counted` has their inodes."""
    total, pending, counted = 0, [path], set() if counted is None else counted
    while pending:
        with suppress(OSError):
            status = os.lstat(path := pending.pop())
            if stat.S_ISDIR(status.st_mode):
                pending += (f"{path}/{name}" for name in os.listdir(path))
            elif status.st_nlink > 1:
                if status.st_ino in counted:
                    continue
                counted.add(status.st_ino)
            total += taken(status)
    return total
