"""Start the sandbox's worker ahead of need, and end it if there was none."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hermetic.noop import head_start, snapshot
from hermetic.options import Options

if TYPE_CHECKING:
    from sandbox import Spawned


@contextmanager
def early_worker(options: Options | None = None) -> Iterator[list["Spawned"]]:
    """Whoever needs it takes it off the list. Given a build's `options`, it also loads the toolchain."""
    if not (options and (options.plan or options.require_cached)):
        head_start.give(snapshot.likely_stores(options) if options else [])
    try:
        yield head_start.workers
    finally:
        while head_start.workers:
            head_start.workers.pop().kill()
