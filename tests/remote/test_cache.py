import os

import pytest

from tests.formats.alp.plans import plan, slice_of
from tests.lua import PRIMES, copy_lua, run_lua
from tests.remote.projects import WORDS, bulky, consume, one_step, publish, two_steps, warnings


def test_lua_built_in_one_checkout_is_all_hits_in_another(ws, clone, casd):
    copy_lua(ws.root)
    publish(ws, casd, "-c", "opt=-O0")
    other = clone()
    result = consume(other, casd, "//lua", "-c", "opt=-O0")
    assert not list(other.root.rglob("*.o"))
    assert len(result.statuses) == 35
    assert set(result.statuses.values()) == {"remote-hit"}
    assert run_lua(other.root) == PRIMES
    assert not warnings(result)


def test_only_the_trees_that_are_needed_are_downloaded(ws, clone, casd, proxy):
    two_steps(ws)
    publish(ws, casd)
    other, wire = clone(), proxy()
    assert consume(other, wire).statuses == {"//upper": "remote-hit", "//twice": "remote-hit"}
    assert other.output("twice/twice") == "WORDS\nWORDS\n"
    assert wire.received.count(WORDS) == 2
    assert consume(other, casd, "//upper").ran == set()
    assert other.output("upper/upper") == "WORDS\n"
    other.hermetic("fsck")


def test_a_hit_replays_its_log_and_then_needs_no_server(ws, clone, casd, proxy):
    two_steps(ws)
    publish(ws, casd)
    other, wire = clone(), proxy()
    assert "shouting" in consume(other, casd).stderr
    assert not consume(other, wire).ran
    assert not wire.sent


def test_a_local_run_is_given_the_downloaded_outputs_of_its_dependencies(ws, clone, casd):
    two_steps(ws)
    publish(ws, casd, "//upper")
    other = clone()
    assert consume(other, casd).statuses == {"//upper": "remote-hit", "//twice": "ran"}
    assert other.output("twice/twice") == "WORDS\nWORDS\n"


def test_a_tree_keeps_its_modes_links_and_odd_names(ws, clone, casd):
    one_step(
        ws,
        r"""cd "$HERMETIC_OUT"; mkdir empty; ln -s /nowhere link; : > nothing
        echo x > "$(printf 'odd\377\n name')"; echo x > tool; chmod +x tool""",
    )
    tree = publish(ws, casd).target("//it")["tree"]
    other = clone()
    found = consume(other, casd).target("//it")
    assert (found["status"], found["tree"]) == ("remote-hit", tree)
    assert sorted(os.listdir(found["path"])) == ["empty", "link", "nothing", "odd\udcff\n name", "tool"]
    assert os.access(f"{found['path']}/tool", os.X_OK)


def test_a_large_output_is_shared(ws, clone, casd):
    content = bulky(ws)
    publish(ws, casd)
    other = clone()
    assert not consume(other, casd).ran
    assert (other / "hermetic-out/it/bulk").read_bytes() == content


def test_each_published_version_of_a_source_finds_its_own_result(ws, clone, casd):
    two_steps(ws)
    for word in ("one", "two"):
        ws.write("words.txt", word)
        publish(ws, casd)
    for word, ran in (("one", False), ("two", False), ("three", True)):
        other = clone()
        other.write("words.txt", word)
        assert bool(consume(other, casd).ran) == ran
        assert other.output("twice/twice") == word.upper() * 2


def test_a_machine_with_another_compiler_misses(ws, clone, casd, tmp_path):
    def install(version):
        ws.write(tmp_path / "sdk/compiler", f"#!/bin/sh\necho {version}\n", executable=True)

    install(1)
    one_step(ws, 'compiler > "$HERMETIC_OUT/made"', f'[host]\nbin = ["{tmp_path}/sdk"]')
    publish(ws, casd)
    assert consume(clone(), casd).statuses == {"//it": "remote-hit"}
    install(2)
    other = clone()
    assert consume(other, casd).statuses == {"//it": "ran"}
    assert other.output("it/made") == "2\n"


def test_nothing_is_uploaded_by_default(ws, casd):
    two_steps(ws)
    before = casd.blobs()
    consume(ws, casd)
    assert casd.blobs() == before


def test_results_that_were_built_earlier_are_published(ws, clone, casd):
    two_steps(ws)
    ws.build()
    assert not publish(ws, casd).ran
    assert not consume(clone(), casd).ran


@pytest.mark.parametrize(("mode", "code"), [("enforce", 3), ("record", 0)])
def test_a_result_with_a_violation_is_not_published(ws, clone, casd, mode, code):
    ws.write("secret", "x")
    one_step(ws, "cat secret || true")
    publish(ws, casd, "--mode", mode, code=code)
    assert consume(clone(), casd, "--mode", mode, code=code).ran == {"//it"}


STEADY_AND_RANDOM = """
    [targets."//steady"]
    run = 'echo same > "$HERMETIC_OUT/out"'
    [targets."//random"]
    run = 'head -c 16 /dev/urandom > "$HERMETIC_OUT/out"'
"""


def test_verified_publishes_only_what_verify_has_passed(ws, clone, casd):
    ws.manifest(STEADY_AND_RANDOM)
    flags = ("--remote-cache", casd.url, "--remote-upload", "verified")
    ws.build(*flags)
    assert consume(clone(), casd).ran == {"//steady", "//random"}
    ws.verify(*flags, code=4)
    assert consume(clone(), casd).statuses == {"//steady": "remote-hit", "//random": "ran"}


def test_a_published_result_that_fails_verify_is_withdrawn(ws, clone, casd):
    ws.manifest(STEADY_AND_RANDOM)
    publish(ws, casd)
    ws.verify("--remote-cache", casd.url, "--remote-upload", "clean", code=4)
    assert consume(clone(), casd).statuses == {"//steady": "remote-hit", "//random": "ran"}


def test_an_imported_build_is_shared_between_checkouts_at_one_path(ws, casd, tmp_path):
    ws.write("in", "text")
    ws.write("build.ninja", "rule copy\n  command = cp $in $out\nbuild out: copy in\n")
    publish(ws, casd, "-f", "build.ninja")
    (ws / "out").unlink()
    result = consume(ws, casd, "-f", "build.ninja", "--store", tmp_path / "empty")
    assert "remote-hit" in result.statuses.values() and not result.ran
    assert (ws / "out").read_text() == "text"


def test_a_slice_is_shared_between_checkouts_at_one_path(ws, casd, tmp_path):
    ws.write("in", "text")
    ws.write("plan.json", plan(slice_of("a", "cp", "../../in", "out")))
    publish(ws, casd, "-f", "plan.json")
    (ws / "build/a/out").unlink()
    result = consume(ws, casd, "-f", "plan.json", "--store", tmp_path / "empty")
    assert result.statuses == {"a": "remote-hit"} and (ws / "build/a/out").read_text() == "text"


def test_a_result_that_was_made_with_a_tool_cache_is_published_only_once_verified(ws, clone, casd):
    one_step(ws, "mkdir -p kept; echo made > app", 'tool-caches = ["kept"]\noutputs = ["app"]')
    publish(ws, casd)
    assert consume(clone(), casd).ran == {"//it"}
    ws.verify("--remote-cache", casd.url, "--remote-upload", "clean")
    other = clone()
    assert consume(other, casd).statuses == {"//it": "remote-hit"}
    assert other.output("it/app") == "made\n"


def test_downloads_enter_the_store_from_one_thread(ws, clone, casd, tmp_path):
    """The store remembers what it has found absent, which a write from another thread could overtake."""
    spy = """if True:
        import os, threading
        from hermetic.probe import Probe
        wrote = Probe.wrote
        def checked(*args):
            if threading.current_thread() is not threading.main_thread():
                os._exit(99)
            wrote(*args)
        Probe.wrote = checked
    """
    ws.write(tmp_path / "site/sitecustomize.py", spy)
    two_steps(ws)
    publish(ws, casd)
    assert not consume(clone(), casd, env={"PYTHONPATH": str(tmp_path / "site")}).ran


def test_a_download_among_the_inputs_is_brought_only_when_a_run_needs_it(ws, clone, casd, proxy):
    ws.write("pins")
    ws.write("source", "1")
    ws.manifest("""
        [targets.deps]
        network = true
        lock = "pins"
        pass-env = ["TOKEN"]
        run = 'mkdir packages; echo the whole package | tr a-z A-Z >packages/one'
        outputs = ["packages"]
        [targets.app]
        inputs = ["source", "//deps"]
        run = 'cat source packages/one | wc -c >$HERMETIC_OUT/size'
        """)
    publish(ws, casd)
    other, wire = clone(), proxy()
    other.env["TOKEN"] = "another"
    assert set(consume(other, wire, "//app").statuses.values()) == {"remote-hit"}
    assert b"THE WHOLE PACKAGE" not in wire.received
    other.write("source", "12")
    assert consume(other, wire, "//app").ran == {"//app"}
    assert other.output("app/size") == "20\n"
