"""The scripts of a project's own packages that `npm ci` runs.

They are part of the build: they read its sources, and may write anywhere. So the download leaves them out,
and each target that uses the packages starts with them.
"""

import json
import re
import shlex
from collections.abc import Iterator

from hermetic.manifest.adopt.drafts import Folder

_IN_ORDER = ("preinstall", "install", "postinstall", "prepublish", "preprepare", "prepare", "postprepare")


def lock_file(folder: Folder) -> tuple[str, ...]:
    return folder.present("npm-shrinkwrap.json", "package-lock.json")[:1]


def removals(folder: Folder) -> list[str]:
    """Commands that keep `npm ci` from running them. `--ignore-scripts` would stop the dependencies' too."""
    return [
        f"{npm} pkg delete {' '.join(f'scripts.{name}' for name in names)}" for npm, names in _own(folder)
    ]


def commands(folder: Folder) -> list[str]:
    """Commands that run them. `npm run X` runs preX and postX by itself."""
    return [
        f"{npm} run {name}"
        for npm, names in _own(folder)
        for name in names
        if not any(name in (f"pre{other}", f"post{other}") for other in names)
    ]


def _own(folder: Folder) -> Iterator[tuple[str, list[str]]]:
    """For each package that has some, the root last: how to call npm on it, and their names."""
    if folder.has(".npmrc") and re.search(r"(?m)^\s*ignore-scripts\s*=\s*true", folder.text(".npmrc")):
        return
    locked = (path for lock in lock_file(folder) for path in folder.table(lock, json.loads, "packages") or ())
    linked = [path for path in locked if path and {"node_modules", ".."}.isdisjoint(path.split("/"))]
    for path in (*linked, "."):
        scripts = folder.table(f"{path}/package.json", json.loads, "scripts") or {}
        if names := [name for name in _IN_ORDER if name in scripts]:
            yield "npm" if path == "." else f"npm --prefix {shlex.quote(path)}", names
