"""Compare many files with their stamps. Nearly all of a large no-op is spent here."""

import marshal
import os
from collections.abc import Callable, Iterable
from operator import attrgetter

Brief = tuple[int, ...] | None  # a stamp in the form that is quickest to take; None for no file
Look = Callable[[str], os.stat_result]

brief = attrgetter("st_ctime_ns", "st_ino", "st_size", "st_mode")

_MANY = 5000


def moved(stamps: list[tuple[str, Brief]], look: Look = os.lstat) -> list[str]:
    """The paths that have another stamp now. Many are shared with a second process."""
    if len(stamps) < _MANY or len(os.sched_getaffinity(0)) < 2:
        return _moved(stamps, look)
    ours, theirs = stamps[: len(stamps) // 2], stamps[len(stamps) // 2 :]
    reader, writer = os.pipe()
    with open(reader, "rb") as answer:
        with open(writer, "wb") as question:
            if (child := os.fork()) == 0:
                try:
                    marshal.dump(_moved(theirs, look), question)
                    question.close()
                finally:
                    os._exit(0)
        try:
            found = _moved(ours, look)
            return found + marshal.loads(answer.read())  # type: ignore[no-any-return]
        except EOFError:  # it was killed
            return found + _moved(theirs, look)
        finally:
            answer.close()
            os.waitpid(child, 0)


def _moved(stamps: Iterable[tuple[str, Brief]], look: Look) -> list[str]:
    found = []
    for path, expected in stamps:
        try:
            if brief(look(path)) != expected:
                found.append(path)
        except OSError:
            if expected is not None:
                found.append(path)
    return found
