"""Small alp plans for tests."""

import json


def command(core, tool, *args):
    return {"tool": tool, "args": list(args), "cwd": f"build/{core}"}


def slice_of(core, *argv, **keys):
    known = {"coreId": core, "backend": "baremetal", "buildDir": f"build/{core}"}
    return known | {"command": command(core, *argv) if argv else None} | keys


def plan(*slices, **keys):
    top = {"schemaVersion": 1, "planPathMode": "tokened", "boardYaml": "board.yaml", "sku": "DEMO-1"}
    return json.dumps(top | {"buildRoot": "build", "slices": slices} | keys, indent=1)


def artefact(path, contents=""):
    return {"path": path, "contents": contents}
