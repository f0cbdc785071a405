"""build.plan/v1, with the object files and indexes that it names."""

import json
import os
import re
from collections import Counter
from typing import NamedTuple

from hermetic.checkout.files import Files, Output, output_of, with_folders
from hermetic.checkout.ledger import Ledger, Placed, in_store
from hermetic.generated import PLAN, plan_files
from hermetic.graph import Graph, Module, link_name
from hermetic.machine import this_machine
from hermetic.probe import digest_of
from hermetic.report import Report
from hermetic.store.objects import Store
from hermetic.store.trees import Entry
from paths import FILE, join

SCHEMA = "build.plan/v1"
INDEX_SCHEMA = "hermetic.objects/v1"

_NAME_BYTES = 200

Outputs = dict[str, Output]


class _Object(NamedTuple):
    path: str  # within its target's tree
    target: str
    entry: Entry
    source: str


def write(graph: Graph, report: Report, store: Store) -> None:
    """The build does not need the plan, so a failure to write it is only a warning."""
    root, probe = graph.root, store.probe
    files, ledger = _files(root, graph, report, store), Ledger(root, in_store(store.root, root), probe)
    for path in plan_files(probe, root) - ledger.placed.keys():  # the plan outlives the store
        ledger.note(path, Placed(ledger.on_disk(path) or "", PLAN))
    plan, folder = files.pop(PLAN), Files(ledger, report.warnings)
    listed = with_folders(files)
    outdated = ledger.placed.keys() - listed.keys() - with_folders({PLAN: plan}).keys()
    try:
        # The plan comes last, so that it names no file that could not be written.
        for path in folder.update(listed, outdated) or folder.update(with_folders({PLAN: plan})):
            raise FileExistsError(None, "hermetic did not write this; move it away", join(root, path))
    except OSError as error:
        report.warnings.append(f"cannot write {PLAN}: {error.filename}: {error.strerror}")
        probe.steady = False


def _files(root: str, graph: Graph, report: Report, store: Store) -> Outputs:
    modules = graph.modules or (Module("", os.path.basename(root)),)
    machine, base = str(this_machine()), modules[0].profile
    platform = f"{base['target-os']}/{base['target-arch']}" if base else machine
    objects = _objects(graph, report, store)
    folders = _distinct([(_plain(module.name), _plain(module.folder)) for module in modules])
    packages = {
        folder: objects.get(module.folder, []) for folder, module in zip(folders, modules, strict=True)
    }

    files = _object_files("build/obj", packages)
    cross = _object_files(f"build/{platform}/obj", packages) if platform != machine else {}
    optional = {
        "objIndex": _ending(files, ".json"),
        "objects": _ending(files, ".o"),
        "objectsByEnv": {platform: _ending(cross, ".o")} if cross else {},
        "objIndexByEnv": {platform: _ending(cross, ".json")} if cross else {},
    }
    plan = {
        "schema": SCHEMA,
        "targetDir": join(root, "build"),
        "targets": [platform],
        "packages": [_package(module, module.folder in objects) for module in modules],
        **{key: value for key, value in optional.items() if value},
    }
    return {PLAN: _document(plan), **files, **cross}


def _package(module: Module, has_objects: bool) -> dict[str, object]:
    return {
        "key": {"": "main", "main": "./main"}.get(module.folder, module.folder),
        "name": module.name,
        "version": module.version,
        "root": f"./{module.folder}" if module.folder else ".",
        "hasObjects": has_objects,
    }


def _objects(graph: Graph, report: Report, store: Store) -> dict[str, list[_Object]]:
    """The object files of each module that has any. A `foreach` target is left out: its runs have them."""
    found: dict[str, list[_Object]] = {}
    for result in report.targets:
        if result.is_run and result.tree and result.path:
            for path, entry in (store.tree(result.tree) or {}).items():
                if entry.kind == FILE and path.endswith(".o"):
                    made = _Object(path, result.name, entry, f"{result.path}/{path}")
                    target = graph.targets.get(result.name)  # a sub-make's steps are in no graph
                    found.setdefault(target.module if target else "", []).append(made)
    return found


def _object_files(top: str, packages: dict[str, list[_Object]]) -> Outputs:
    files: Outputs = {}
    for package, objects in packages.items():
        spellings = [
            (os.path.basename(each.path), f"{link_name(each.target)}.{each.path.replace('/', '.')}")
            for each in objects
        ]
        rows = []
        for name, each in sorted(zip(_distinct(spellings), objects, strict=True)):
            path = f"{top}/{package}/{name}"
            files[path] = Output(each.target, each.entry, each.source)
            rows.append(
                {"path": path, "target": each.target, "size": each.entry.size, "blob": each.entry.blob}
            )
        if rows:
            index = {"schema": INDEX_SCHEMA, "package": package, "objects": rows}
            files[f"{top}/{package}/index.json"] = _document(index)
    return files


def _distinct(spellings: list[tuple[str, str]]) -> list[str]:
    """For each pair, the first name if no other pair has it, else the second; numbered as a last resort."""
    uses = Counter(short for short, _ in spellings)
    names: dict[str, None] = {}
    for short, long in spellings:
        name = short if uses[short] == 1 else long
        if len(os.fsencode(name)) > _NAME_BYTES:
            name = f"{digest_of(os.fsencode(name))[:8]}-{name[-_NAME_BYTES // 5 :]}"
        while name in names:
            name = f"{len(names)}-{name}"
        names[name] = None
    return list(names)


def _plain(name: str) -> str:
    """A module's name is any text, and becomes a folder's."""
    return re.sub(r"^\.|[^\w.+-]", "_", name) or "main"


def _ending(files: Outputs, suffix: str) -> list[str]:
    return sorted(path for path in files if path.endswith(suffix))


def _document(content: object) -> Output:
    return output_of(PLAN, f"{json.dumps(content, indent=2)}\n".encode())
