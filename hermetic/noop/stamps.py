"""Compare files with their stamps. Nearly all of a large no-op is spent here."""

import marshal
import os
from collections.abc import Callable, Iterable
from itertools import islice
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


def mode_in(stamp: Brief) -> int:
    return stamp[-1] if stamp else 0


def moved_among(stamps: dict[str, Brief]) -> list[str]:
    """As `moved`. If there are many, a second process checks half."""
    if len(stamps) >= MANY:
        try:
            return _moved_by_halves(stamps)
        except (OSError, EOFError):  # it could not start, or has died
            pass
    return moved(stamps.items())


def _moved_by_halves(stamps: dict[str, Brief]) -> list[str]:
    half, (reading, writing) = len(stamps) // 2, os.pipe()
    with open(reading, "rb") as answer:
        with open(writing, "wb") as pipe:
            if (child := os.fork()) == 0:
                try:
                    answer.close()
                    pipe.write(marshal.dumps(moved(islice(stamps.items(), half, None))))
                    pipe.flush()
                finally:
                    os._exit(0)
        ours, theirs = moved(islice(stamps.items(), half)), answer.read()
    os.waitpid(child, 0)
    return ours + list(marshal.loads(theirs))
