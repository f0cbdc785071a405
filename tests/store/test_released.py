"""What version 0.1.0 left in a project still opens, whole.

released.json is that project after `audit --write-baseline`, `verify` and a ninja build, without the store's
memos. Never write it anew with a later version.
"""

import json
import os
from pathlib import Path

import pytest

from hermetic.probe import Probe, digest_of
from hermetic.store.objects import Store
from hermetic.store.traces import Deep, HostSet, Shallow
from tests.engine.caching.projects import assert_clean, objects

RELEASED = json.loads(Path(__file__).with_name("released.json").read_text())


@pytest.fixture
def store(ws):
    for path, lines in RELEASED["files"].items():
        ws.write(path, "".join(lines), executable=path in RELEASED["executable"])
    for path, target in RELEASED["links"].items():
        (ws / path).parent.mkdir(exist_ok=True)
        (ws / path).symlink_to(target)
    (ledger,) = (ws / ".hermetic/build/placed").iterdir()  # it is named after the build file's path
    ledger.rename(ledger.with_name(digest_of(os.fsencode(ws / "build.ninja"))))
    return Store(str(ws / ".hermetic"), Probe())


def test_nothing_of_a_trace_or_a_record_is_lost_in_reading(ws, store):
    for file in objects(ws / ".hermetic", "build/trace"):
        (trace,) = filter(None, (store.trace(kind, file.name) for kind in (Shallow, Deep, HostSet)))
        assert trace.encode() == file.read_bytes()
    app = store.record("//app")
    assert app.verified == app.shallow and store.record("//varies").rejected
    trace = store.trace(Shallow, app.shallow[0])
    assert [violation.path for violation in trace.violations] == ["undeclared"]
    assert set(store.tree(trace.output)) == {"bin", "bin/app", "link"}


def test_it_is_clean_survives_gc_and_is_built_on_with_its_baseline(ws, store):
    assert_clean(ws)
    trees = objects(ws / ".hermetic", "cas/tree")
    ws.hermetic("gc")
    assert objects(ws / ".hermetic", "cas/tree") == trees
    assert ws.output("app/link") == "hello world\n"
    result = ws.audit("--baseline", "baseline.json")
    assert [entry["path"] for entry in result.report["baselined"]] == ["undeclared"]
    assert (ws / result.target("//app")["path"]).name in {tree.name for tree in trees}
    assert not result.report["warnings"]
    assert_clean(ws)


def test_a_ninja_build_that_it_made_is_carried_on(ws, store):
    ws.write("undeclared", "moon\n")
    ws.build("-f", "build.ninja", "--root", ".", "--mode", "record")
    assert (ws / "side").read_text() == "moon\n"
    assert_clean(ws)
