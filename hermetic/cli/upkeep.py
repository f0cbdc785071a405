"""What `gc`, `fsck` and `stats` have in common."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

from hermetic import STORE_FOLDER, project
from hermetic.frontends import MANIFEST_NAME
from hermetic.noop.notes import stores_above
from hermetic.options import Options
from hermetic.probe import Probe
from hermetic.store.objects import Store


def find_store(options: Options) -> Store:
    probe = Probe()
    root = options.store
    if root is None and options.file:
        root = project.store_of(project.load(options, probe), options, probe)
    return Store(probe.realpath(root or _nearest(options.cwd, probe)), probe)


@contextmanager
def existing_store(options: Options, write: bool = True) -> Iterator[Store | None]:
    store = find_store(options)
    if not os.path.exists(store.root):
        print(f"there is no store at {store.root} yet")
        yield None
        return
    if write:
        store.open(tidy=False)  # `gc` does that itself, and counts it
    try:
        yield store
        store.flush()
    finally:
        store.close()


def _nearest(cwd: str, probe: Probe) -> str:
    """The nearest store. It reads no manifest, since that may be broken, and an imported project has none."""
    found = (
        store
        for store in stores_above(cwd)
        if os.path.exists(store) or os.path.exists(f"{os.path.dirname(store)}/{MANIFEST_NAME}")
    )
    return next(found, None) or f"{os.path.dirname(project.find_build_file(cwd, probe))}/{STORE_FOLDER}"
