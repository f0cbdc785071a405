"""Which of its inputs' times a result may rest on. A look at a time cannot be told from a look at a size."""

import re
import time
from collections.abc import Iterable, Iterator

from hermetic.steps import facts, names
from sandbox.observed.journal import Journal

_SEARCHED = 1 << 20  # bytes of each output
# A time of day, a date, and seconds since 1970, each less so many digits: a literal start is quick to find.
_MOMENTS = ((re.compile(rb":\d\d:\d\d"), 2), (re.compile(rb"-\d\d-\d\d"), 4), (re.compile(rb"1\d{9}"), 0))


def counted(
    journal: Journal,
    inputs: Iterable[str],
    folders: Iterable[str],
    outputs: Iterable[str],
    logs: Iterable[bytes],
    set_times: set[int | None],
) -> Iterator[tuple[str, str]]:
    """The facts about the inputs whose times count. `set_times` are those that the run gave its outputs."""
    starts = [facts.start_of(path, _SEARCHED) for path in outputs]
    all_count = any(map(names.HOLDS_TIMES.match, starts))
    # Whoever opens a file is taken to want its bytes. A compiler's driver only looks at its inputs.
    is_compiler = any(start.startswith(names.COMPILED) for start in starts)
    examined = set() if is_compiler else journal.examined - journal.programs - journal.changed.keys()
    printed = {
        start[found.start() - before : found.end()].decode("latin-1")
        for start in (*starts, *logs)
        for pattern, before in _MOMENTS
        for found in pattern.finditer(start)
    }
    for path in (*inputs, *(folders if all_count else ())):
        if before := journal.found.get(path):
            modified = before.stamp[1]
            is_printed = printed and not printed.isdisjoint(_spellings(modified // 10**9))
            if all_count or modified in set_times or is_printed:
                yield facts.TIME + path, str(modified)
            elif path in examined:
                yield facts.EXAMINED + path, str(modified)


def _spellings(seconds: int) -> Iterator[str]:
    yield str(seconds)
    for moment in (time.gmtime(seconds), time.localtime(seconds)):
        yield from time.strftime("%Y-%m-%d %H:%M:%S", moment).split()
