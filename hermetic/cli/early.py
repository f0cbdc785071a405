"""Start the sandbox's worker ahead of need, so that it loads on another core while we do."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from hermetic.noop import notes
from hermetic.options import Options
from hermetic.store import memo

if TYPE_CHECKING:
    from sandbox import Spawned


@contextmanager
def early_worker(options: Options | None = None) -> Iterator[list["Spawned"]]:
    """Whoever needs it takes it off the list. Given a build's `options`, it also loads the toolchain."""
    from sandbox import spawn_worker

    wanted = not (options and (options.plan or options.require_cached))
    early = [spawn_worker(learned=_learned(options) if options else b"")] if wanted else []
    try:
        yield early
    finally:
        for worker in early:
            worker.kill()


def _learned(options: Options) -> bytes:
    """The store is not known yet. A wrong guess at it only wastes the worker's idle time."""
    start = options.root or (os.path.dirname(options.file) if options.file else options.cwd)
    stores = [options.store] if options.store else notes.stores_above(start)
    found = (memo.load(memo.path_of(store, "toolchain")) for store in stores)
    return next((learned for learned in found if isinstance(learned, bytes)), b"")
