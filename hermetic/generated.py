"""What builds write into the workspace, and so what later builds must not see."""

import json
import os
import re
from collections.abc import Iterable

from hermetic import limits
from hermetic.probe import Probe
from paths import FILE, escape, join

PLAN = "build/debug/build.plan.json"

_PLAN_FILE = re.compile(
    r"build/(\w+/\w+/)?obj/[\w+-][\w.+-]*/(index\.json|[^/\0\ud800-\udc7f\udd00-\udfff]*\.o)"
)


def patterns(probe: Probe, root: str, output_dirs: Iterable[str] = ()) -> list[str]:
    """Covers `output_dirs`, the build plan's files, and each folder that holds nothing else."""
    ours = {*output_dirs, *plan_files(probe, root)}
    above = {folder for path in ours for folder in _folders_above(path)}
    for folder in sorted(above, reverse=True):  # a folder sorts before all that it holds
        names = probe.entries(join(root, folder))
        if names and all(join(folder, name) in ours for name in names):
            ours.add(folder)
    return [escape(path) for path in sorted(ours) if os.path.dirname(path) not in ours]


def plan_files(probe: Probe, root: str) -> set[str]:
    """The last build plan, and the files that were written with it. Empty if there is no sound one."""
    file = join(root, PLAN)
    if probe.kind(file) != FILE:
        return set()
    try:
        plan = json.loads(probe.read(file, limits.IMPORTED_FILE_BYTES))
        lists = [plan.get("objects", []), plan.get("objIndex", [])]
        lists += [*plan.get("objectsByEnv", {}).values(), *plan.get("objIndexByEnv", {}).values()]
        return {PLAN, *(path for paths in lists for path in paths if _PLAN_FILE.fullmatch(path))}
    except (OSError, ValueError, TypeError, AttributeError, RecursionError):
        return set()


def _folders_above(path: str) -> Iterable[str]:
    while path := os.path.dirname(path):
        yield path
