"""Compare files with their stamps. Nearly all of a large no-op is spent here."""

import os
from collections.abc import Callable, Iterable
from operator import attrgetter

Brief = tuple[int, ...] | None  # a stamp in the form that is quickest to take; None for no file

brief = attrgetter("st_ctime_ns", "st_ino", "st_size", "st_mode")

MANY = 5000  # enough to be worth sharing with a second process


def moved(stamps: Iterable[tuple[str, Brief]], look: Callable[[str], os.stat_result] = os.lstat) -> list[str]:
    """The paths that have another stamp now."""
    found = []
    for path, expected in stamps:
        try:
            if brief(look(path)) != expected:
                found.append(path)
        except OSError:
            if expected is not None:
                found.append(path)
    return found


def unchanged(stamps: list[tuple[str, Brief]]) -> bool:
    if len(stamps) < MANY:
        return not moved(stamps)
    if (child := os.fork()) == 0:
        same = False
        try:
            same = not moved(stamps[len(stamps) // 2 :])
        finally:
            os._exit(not same)
    try:
        same = not moved(stamps[: len(stamps) // 2])
    finally:
        status = os.waitpid(child, 0)[1]
    return same and status == 0
