"""Which remote cache a build uses, and which of its results may go there."""

import os
from collections.abc import Container, Iterable

from hermetic.steps.cache import Cache, SharedCache
from hermetic.steps.step import Step
from hermetic.steps.workspace import Workspace

_SETTINGS = ("cache", "exec", "upload")


def shared_cache(workspace: Workspace) -> SharedCache | None:
    flags = workspace.options.remote
    if not any(flags.get(name) or os.environ.get(f"HERMETIC_REMOTE_{name.upper()}") for name in _SETTINGS):
        return None
    from hermetic.graph import Remote
    from hermetic.remote import settings

    chosen = settings.resolve(flags, Remote(), workspace.store.probe)
    if not (chosen and chosen.cache):
        return None
    from hermetic.remote.steps import StepCache  # it needs packages that only some users install

    return StepCache(chosen.cache, chosen.upload, workspace.store, workspace.warnings, chosen.accept)


def publish(workspace: Workspace, cache: Cache, steps: Iterable[Step], faulty: Container[str] = ()) -> None:
    """Only the results of steps that are not `faulty`, as by a violation, leave the machine."""
    if not (cache.shared and cache.shared.uploads):
        return
    for step in steps:
        record = workspace.records.get(step.key)
        if record and step.name not in faulty:
            for key, trace in record.traces:
                if trace not in workspace.store.record(key).rejected and (shared := cache.for_sharing(trace)):
                    cache.shared.publish(key, shared, record.depends == {})
