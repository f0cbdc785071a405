"""A target among another's inputs."""

import os
import re
import subprocess

import pytest

from tests.manifests import module, refusal
from tests.server.servers import serving

LIBRARY = """
    [targets."//lib"]
    inputs = ["*.in"]
    run = 'mkdir -p lib/sub; for f in *.in; do cp $f lib/sub/${f%.in}; done; ln -s sub lib/link'
    outputs = ["lib"]
"""


def project(ws, run, inputs='"//lib"', more=""):
    ws.write("a.in", "a\n")
    ws.write("b.in", "b\n")
    ws.manifest(f"""{LIBRARY}
    [targets."//app"]
    inputs = [{inputs}]
    run = '({run}) >$HERMETIC_OUT/said'
    {more}""")


def test_its_outputs_lie_at_their_paths_and_only_what_is_read_counts(ws):
    project(ws, "cat lib/link/a")
    assert ws.build("//app").ran == {"//lib", "//app"}
    assert ws.output("app/said") == "a\n"
    ws.write("b.in", "another\n")
    assert ws.build("//app").ran == {"//lib"}
    assert ws.build("//app", "-v").statuses == {"//lib": "deep-hit", "//app": "deep-hit"}
    ws.write("a.in", "A\n")
    assert ws.build("//app").target("//app")["reasons"] == ["lib/sub/a changed"]
    assert ws.output("app/said") == "A\n"


@pytest.mark.parametrize("run", ["ls lib/sub", "cat lib/sub/c || true"])
def test_a_new_output_reruns_a_recipe_that_listed_its_folder_or_missed_it(ws, run):
    project(ws, run)
    ws.build()
    ws.write("c.in", "c\n")
    assert ws.build().ran == {"//lib", "//app"}
    assert "c\n" in ws.output("app/said")


@pytest.mark.parametrize(("run", "more"), [("hermetic need //lib", ""), ("true", 'deps = ["//lib"]')])
def test_need_and_deps_still_count_the_whole_tree(ws, run, more):
    project(ws, run, more=more)
    ws.build()
    ws.write("b.in", "another\n")
    assert ws.build().ran == {"//lib", "//app"}


def test_the_checkouts_old_copy_is_hidden_in_every_mode_and_writes_do_not_reach_the_store(ws):
    project(ws, "ls lib/sub; cat lib/sub/a; echo edited >lib/sub/a; rm lib/sub/b", '".", "//lib"')
    ws.write("lib/sub/a", "old\n")
    ws.write("lib/sub/stale")
    for command in (ws.build, ws.audit):
        assert not command("--no-cache").violations
        assert ws.output("app/said") == "a\nb\na\n"
        assert (ws.output("lib/lib/sub/a"), ws.output("lib/lib/sub/b")) == ("a\n", "b\n")
    assert (ws / "lib/sub/a").read_text() == "old\n"


@pytest.mark.parametrize("run", ["ls lib/sub", "cat lib/sub/mine || true"])
def test_a_committed_file_that_is_taken_for_an_old_copy_is_named(ws, run):
    project(ws, run, '"lib", "//lib"')
    for name in ("a", "mine", "stale"):
        ws.write(f"lib/sub/{name}")
    subprocess.run("git init -q && git add lib/sub/a lib/sub/mine", shell=True, cwd=ws.root, check=True)
    for _ in ("run", "hit"):
        (warning,) = (each for each in ws.build().report["warnings"] if each.startswith("//app"))
        assert "not shown lib/sub/mine, which git tracks" in warning and "outputs of //lib" in warning


def test_an_exclusion_after_a_target_is_warned_of_with_its_line(ws):
    project(ws, "true", '"!early", "//lib", "!lib/sub/b"')
    (warning,) = ws.build().report["warnings"]
    assert re.search(r'hermetic.toml:\d+: "!lib/sub/b" .* no output of //lib', warning)


def test_outputs_share_folders_with_sources_and_keep_their_modules_place(ws, tmp_path):
    ws.write("src/own")
    ws.write("src/undeclared")
    (tmp_path / "elsewhere").mkdir()
    (tmp_path / "elsewhere/secret").touch()
    (ws / "gen").symlink_to(tmp_path / "elsewhere")
    module(ws, "part", "[targets.it]\nrun = 'touch $HERMETIC_OUT/made'")
    ws.manifest("""
        modules = ["part"]
        [targets.each]
        foreach = "src/own"
        run = 'cd $HERMETIC_OUT; mkdir src gen; touch $HERMETIC_ITEM.o gen/table'
        [targets.all]
        deps = ["each", "//part:it"]
        [targets.app]
        inputs = ["src/own", "//all"]
        run = 'test ! -e gen/secret; find . -type f | sort >$HERMETIC_OUT/said'
        """)
    ws.build("app")
    assert ws.output("app/said").split() == ["./gen/table", "./part/made", "./src/own", "./src/own.o"]
    assert not ws.build("app", "-v").ran


@pytest.mark.parametrize("other", ["mkdir d; touch d/same", "touch d"])
def test_two_targets_that_give_one_path_are_both_named(ws, other):
    ws.manifest(f"""
        [targets.one]
        run = 'cd $HERMETIC_OUT; mkdir d; touch d/same'
        [targets.two]
        run = 'cd $HERMETIC_OUT; {other}'
        [targets.app]
        inputs = ["//one", "//two"]
        run = 'true'
        """)
    assert "//one and //two both give d" in ws.build(code=1).target("//app")["error"]


def test_a_source_that_appears_at_an_outputs_path_fails_what_was_a_hit(ws):
    ws.manifest("""
        [targets.gen]
        run = 'touch $HERMETIC_OUT/config.h'
        [targets.app]
        inputs = ["*.h", "//gen"]
        run = 'cat config.h'
        """)
    ws.build()
    ws.write("config.h")
    assert '"*.h" and //gen both give config.h' in ws.build(code=1).target("//app")["error"]
    ws.manifest((ws / "hermetic.toml").read_text().replace('"*.h"', '"*.h", "!config.h"'))
    ws.build()


def test_an_output_that_a_tool_cache_would_cover_is_an_error(ws):
    project(ws, "true", more='tool-caches = ["lib/sub"]')
    assert "//lib gives lib/sub, which is one of its tool-caches" in ws.build(code=1).stderr


def test_a_plan_blames_the_input_that_would_run_and_not_its_files(ws):
    project(ws, "cat lib/sub/a")
    ws.build()
    ws.write("b.in", "another\n")
    reasons = ws.hermetic("explain", "//app", "--json").target("//app")["reasons"]
    assert reasons == ["its dependency //lib would run first"]


def test_a_server_follows_an_edit_through_the_input(ws):
    project(ws, "cat lib/sub/a own", '"own", "//lib"')
    with serving(ws):
        for file, text, said in [("own", "1", "a\n1"), ("own", "2", "a\n2"), ("a.in", "A", "A2")]:
            ws.write(file, text)
            ws.build()
            assert ws.output("app/said") == said


def test_the_trace_holds_only_what_was_read_of_a_large_tree(ws):
    ws.manifest("""
        [targets.many]
        run = 'mkdir many; cd many; seq 2000 | xargs touch'
        outputs = ["many"]
        [targets.app]
        inputs = ["//many"]
        run = 'cat many/7'
        """)
    ws.build()
    traces = [file.read_bytes() for file in (ws / ".hermetic/build/trace").glob("*/*")]
    (trace,) = (each for each in traces if b"/workspace/many/7" in each)
    assert trace.count(b"/workspace/many/") == 2
    assert len(os.listdir(ws / "hermetic-out/many/many")) == 2000


@pytest.mark.parametrize(
    ("entry", "message"),
    [("//lid", 'inputs names "//lid", which is not a target'), ("!//lib", "cannot be left out")],
)
def test_a_wrong_entry_is_refused_with_its_line(ws, entry, message):
    error = refusal(ws, f"[targets.lib]\nrun = 'x'\n[targets.app]\nrun = 'x'\ninputs = ['{entry}']")
    assert error.startswith("hermetic.toml:5") and message in error
