"""Targets that have the network, and are cached by a lock file or by the hashes of what they fetch."""

import hashlib
import shutil

import pytest

from tests.manifests import refusal
from tests.server.servers import serving

FETCH = "import sys, urllib.request as r; sys.stdout.buffer.write(r.urlopen(sys.argv[1]).read())"


def locked(ws, registry, before="true", more=""):
    for version in "12":
        registry.publish(version, f"version {version}")
    ws.write("pins", "1")
    ws.write("settings")
    ws.manifest(f"""
        [targets.deps]
        network = true
        lock = "pins"
        inputs = ["settings", "src"]
        pass-env = ["TOKEN"]
        run = '''{before}; cat settings; python3 -c '{FETCH}' {registry.url}/$(cat pins) >package'''
        outputs = ["package"]
        {more}
        [targets.app]
        inputs = ["//deps"]
        run = 'cp package $HERMETIC_OUT'
        """)


def test_a_locked_download_runs_once_for_each_content_of_its_inputs(ws, registry):
    locked(ws, registry, before="ls; test -f src/main")
    ws.write("src/main")
    ws.write("undeclared")
    ws.build(env={"TOKEN": "first"})
    ws.write("pins", "2")
    assert "its lock file changed" in ws.build().target("//deps")["reasons"]
    assert ws.output("app/package") == "version 2"
    ws.write("settings", "other")
    assert ws.build().ran == {"//deps"}
    assert registry.requests == ["/1", "/2", "/2"]

    registry.stop()
    ws.write("pins", "1")
    ws.write("settings")
    ws.write("src/main", "it was only looked for")
    assert not ws.build(env={"TOKEN": "second"}).ran
    assert ws.output("app/package") == "version 1"
    assert "//deps" not in ws.audit().ran


def test_a_lock_counts_even_if_the_recipe_never_reads_it(ws):
    ws.manifest("""
        [targets.deps]
        network = true
        lock = ["a.lock", "b.lock"]
        run = 'true'
        [targets.other]
        inputs = ["b.lock"]
        run = 'cat b.lock'
        """)
    ws.write("a.lock")
    with serving(ws):
        for text in "12":
            ws.write("b.lock", text)
            assert ws.build().ran == {"//deps", "//other"}


def test_verify_fetches_again_only_a_download_that_it_is_asked_for(ws, registry):
    locked(ws, registry)
    assert ws.verify("//app").target("//app")["verified"]
    assert len(registry.requests) == 1
    assert ws.verify("//deps").target("//deps")["verified"]
    assert len(registry.requests) == 2

    (registry.folder / "1").unlink()
    assert "could not be fetched again" in ws.verify("//deps", code=1).report["error"]
    assert not ws.build().ran
    registry.publish("1", "swapped")
    assert ws.verify("//deps", code=4).report["mismatches"][0]["path"] == "package"


@pytest.mark.parametrize("command", [["build"], ["audit"], ["audit", "--fix"]])
def test_a_failed_download_that_met_a_leftover_is_not_tried_again(ws, registry, command):
    locked(ws, registry, before="ls old; cat src/*.o")
    ws.write("pins", "missing")
    ws.write("old/file")
    ws.write("src/old.o")
    ws.hermetic(*command, code=1)
    assert registry.requests == ["/missing"]


def test_a_download_starts_with_empty_tool_caches_rather_than_run_twice(ws, registry):
    locked(
        ws, registry, "test -e ~/.cache/seen || cat src/a; touch ~/.cache/seen", 'tool-caches = ["~/.cache"]'
    )
    for text in ("one", "two"):
        ws.write("src/a", text)
        assert text in ws.build().stderr
    assert len(registry.requests) == 2


def pinned(ws, name, url, path, content):
    ws.manifest(f"""
        [targets.{name}]
        network = true
        pass-env = ["TOKEN"]
        sha256 = {{ "{path}" = "{hashlib.sha256(content.encode()).hexdigest()}" }}
        run = '''cd $HERMETIC_OUT; mkdir -p $(dirname {path}); python3 -c '{FETCH}' {url} >{path}'''
        """)


def test_bytes_that_the_store_has_are_not_fetched_under_any_name(ws, registry):
    pinned(ws, "first", registry.publish("here", "data"), "file", "data")
    ws.build(env={"TOKEN": "1"})
    ws.build("--require-cached", env={"TOKEN": "2"})
    pinned(ws, "second", registry.publish("mirror", "data"), "folder/other", "data")
    assert not ws.audit().ran
    assert ws.output("second/folder/other") == "data"
    assert registry.requests == ["/here"]

    ws.build("--no-cache")
    pinned(ws, "third", registry.publish("again", "data"), "file", "data")
    for folder in ("cas/blob", "build/cache"):
        shutil.rmtree(ws / ".hermetic" / folder)
    ws.build()
    assert registry.requests == ["/here", "/mirror", "/again"]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("lock = 'pins'", "no network to download with"),
        ("lock = ['pins', 'gone']\nnetwork = true", 'the lock file "gone" does not exist'),
        ("lock = '../pins'\nnetwork = true", "inside the workspace"),
    ],
)
def test_a_wrong_lock_is_refused_with_its_line(ws, keys, message):
    ws.write("pins")
    error = refusal(ws, f"[targets.deps]\nrun = 'x'\n{keys}")
    assert error.startswith("hermetic.toml:3") and message in error
