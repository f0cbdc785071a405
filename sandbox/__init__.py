"""Run one command, show it only these files, and say what it touched.

These names are all that `hermetic` may import. The client is loaded on first use, because it brings in
trio, which neither a no-op build nor the file server can afford.
"""

from typing import TYPE_CHECKING

from sandbox import scratch
from sandbox.job import Answer, Job, Outcome, SandboxError, UnavailableError
from sandbox.rules import layout, patterns
from sandbox.rules.disk import (
    FILE,
    FOLDER,
    LINK,
    Disk,
    Stamp,
    below,
    join,
    kind_of,
    settle,
    stamp,
    withheld_by,
)
from sandbox.rules.git import GIT
from sandbox.rules.host import TOOLCHAIN
from sandbox.rules.layout import BULK_BYTES, DEPS, OUT, SYSTEM_PATH, WORKSPACE, Layout
from sandbox.rules.leftovers import is_compiled, repository_of
from sandbox.rules.libraries import LOADER_CACHE, WHOLE
from sandbox.rules.observations import Doubts, Observations, Reader
from sandbox.rules.patterns import Patterns, escape, is_wild
from sandbox.rules.products import Products, Step
from sandbox.rules.shown import (
    ABSENT,
    EPOCH,
    HOLDS,
    LIST,
    NO_EDGE,
    OUTSIDE,
    READ,
    STAT,
    UNDECLARED,
    Access,
    Listing,
    Shown,
    View,
)
from sandbox.rules.times import RealTimes
from sandbox.rules.view import Grants, Project, RunView

if TYPE_CHECKING:
    from sandbox import linux
    from sandbox.client import doctor
    from sandbox.client.pool import Controls, Pool
    from sandbox.client.spawn import Spawned, spawn_worker
else:

    def __getattr__(name: str) -> object:
        from importlib import import_module

        if name == "doctor":
            return import_module("sandbox.client.doctor")
        module = {"Controls": "pool", "Pool": "pool", "Spawned": "spawn", "spawn_worker": "spawn"}.get(name)
        if module is None:
            raise AttributeError(name)
        return getattr(import_module(f"sandbox.client.{module}"), name)
