import json
import os
import signal
import subprocess
import tempfile
from pathlib import Path

import pytest

MANIFEST = """
    [targets."//each"]
    foreach = "src/*"
    run = 'cp "$HERMETIC_ITEM" $HERMETIC_OUT'
    [targets."//all"]
    deps = ["//each"]
    run = 'cat "$(hermetic need //each)"/* > $HERMETIC_OUT/all'
"""


@pytest.fixture
def watch(ws):
    started = []

    def start():
        started.append(process := ws.start("build", "--watch", "--json"))

        def next_build():
            lines = [process.stdout.readline()]
            while lines[-1] not in (b"}\n", b""):
                lines.append(process.stdout.readline())
            report = json.loads(b"".join(lines))
            return {target["name"] for target in report["targets"] if target["status"] == "ran"}, report

        return next_build

    yield start
    for process in started:
        process.send_signal(signal.SIGINT)
        ws.finish(process, code=130)


def save(ws, path, text):
    """As an editor does, in one step."""
    ws.write("../saving", text).rename(ws / path)


def test_a_save_reruns_only_what_read_it(ws, watch):
    ws.manifest(MANIFEST)
    ws.write("src/a", "a")
    ws.write("src/b", "b")
    next_build = watch()
    assert len(next_build()[0]) == 4
    for text in ("A", "AA"):
        save(ws, "src/a", text)
        assert next_build()[0] == {"//each[src/a]", "//each", "//all"}
        assert ws.output("all/all") == f"{text}b"
    save(ws, "src/c", "c")
    assert next_build()[0] == {"//each[src/c]", "//each", "//all"}
    save(ws, "src/b", "B")
    next_build()
    assert ws.output("all/all") == "AABc"
    assert not ws.build().ran


def test_it_follows_the_manifest_through_a_mistake(ws, watch):
    ws.manifest(MANIFEST)
    ws.write("src/a", "a")
    next_build = watch()
    next_build()
    save(ws, "hermetic.toml", MANIFEST + "nonsense")
    assert "hermetic.toml" in next_build()[1]["error"]
    save(ws, "hermetic.toml", MANIFEST.replace("cat ", "wc -c ").replace("/* >", "/* | cut -c1 >"))
    assert next_build()[0] == {"//all"}
    assert ws.output("all/all") == "1\n"


def test_a_failed_run_goes_again_when_what_it_read_changes(ws, watch):
    ws.manifest('[targets."//t"]\ninputs = ["sub/*"]\nrun = "grep good sub/x"')
    ws.write("sub/x", "bad")
    next_build = watch()
    assert next_build()[1]["ok"] is False
    save(ws, "sub/x", "good")
    assert next_build()[0] == {"//t"}


def test_it_follows_the_toolchain(ws, watch):
    with tempfile.TemporaryDirectory(dir="/var/tmp") as sdk:
        (Path(sdk) / "version").write_text("1")
        ws.manifest(f'[host]\npaths = ["{sdk}"]\n[targets."//t"]\nrun = "cp {sdk}/version $HERMETIC_OUT"')
        next_build = watch()
        next_build()
        for version in ("2", "3"):
            (Path(sdk) / "new").write_text(version)
            (Path(sdk) / "new").rename(Path(sdk) / "version")
            assert next_build()[1]["targets"][0]["reasons"] == [f"{sdk}/version changed"]
            assert ws.output("t/version") == version


def test_it_survives_the_store_being_emptied(ws, watch):
    ws.manifest(MANIFEST)
    ws.write("src/a", "a")
    ws.write("src/b", "b")
    next_build = watch()
    next_build()
    for folder in ("build/cache", "cas"):
        (ws / ".hermetic" / folder).rename(ws.root.parent / folder.replace("/", "-"))
    save(ws, "src/a", "A")
    assert next_build()[1]["ok"]
    assert ws.output("all/all") == "Ab"


def test_a_busy_unrelated_file_does_not_hide_an_edit_that_has_no_event(ws, watch):
    ws.manifest(MANIFEST)
    os.link(ws.write("src/a", "a"), outside := ws.root.parent / "link")
    ws.write("noise")
    next_build = watch()
    next_build()
    with subprocess.Popen(["sh", "-c", "while :; do echo > noise; sleep 0.05; done"], cwd=ws.root) as noise:
        try:
            with open(outside, "a") as file:
                file.write("b")
            assert "//all" in next_build()[0]
        finally:
            noise.kill()
    assert ws.output("all/all") == "ab"
