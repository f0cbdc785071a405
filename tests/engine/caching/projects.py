"""Small projects in a line or two, and the checks that most cache tests end with."""

import os
import shutil
import stat
import tempfile
from contextlib import contextmanager
from pathlib import Path

import tomlkit

HITS = {"deep-hit", "shallow-hit"}


def target(run, *inputs, **keys):
    """What `run` prints becomes the output file `out`."""
    return raw(f'exec >"$HERMETIC_OUT/out"\n{run}', *inputs, **keys)


def raw(run, *inputs, **keys):
    return {"run": run, "inputs": list(inputs)} | {key.replace("_", "-"): keys[key] for key in keys}


def define(ws, top=None, **targets):
    """Write the manifest. `top` holds its other keys."""
    named = {f"//{name}": table for name, table in targets.items()}
    ws.write("hermetic.toml", tomlkit.dumps((top or {}) | {"targets": named}))


def files(ws, contents):
    for path, content in contents.items():
        ws.write(path, content)


def link(path, destination):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.unlink(missing_ok=True)
    path.symlink_to(destination)


def program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)


@contextmanager
def folder_in(parent):
    """The sandbox treats /tmp apart from the rest of the host, so some tests need a folder elsewhere."""
    with tempfile.TemporaryDirectory(prefix="hermetic-test-", dir=parent) as folder:
        yield Path(folder).resolve()


def rebuilt(ws, *args, **options):
    """Build, which must run //t, and return what it printed."""
    result = ws.build(*args, **options)
    assert result.statuses["//t"] == "ran"
    return ws.output("t/out")


def cached(ws, *args, **options):
    """Build, which must run nothing."""
    result = ws.build(*args, **options)
    assert set(result.statuses.values()) <= HITS, result.report["targets"]
    return result


def printed(ws, *args, **options):
    """Build, by a hit or a run, and return what //t printed."""
    ws.build(*args, **options)
    return ws.output("t/out")


def assert_clean(ws, *args):
    assert "the store is clean" in ws.hermetic("fsck", *args).stdout


def contents(folder):
    """All that a tree keeps of a folder."""
    found = {}
    for parent, folders, others in os.walk(folder):
        for path in (Path(parent, name) for name in folders + others):
            mode = path.lstat().st_mode
            inside = os.readlink(path) if path.is_symlink() else path.is_file() and path.read_bytes()
            found[str(path.relative_to(folder))] = (stat.filemode(mode), inside)
    return found


def objects(store, kind):
    return sorted((store / kind).glob("*/*"))


def remove(path):
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
