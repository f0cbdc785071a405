"""What git tracks is in a clean checkout, and what it ignores is not. A build goes by that, or says so."""

import subprocess


def commit(ws):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "All"]):
        subprocess.run([*git, *step], cwd=ws.root, check=True)


def test_a_source_that_outputs_or_ignore_hides_is_named_also_on_a_hit(ws):
    ws.write("notes.txt")
    ws.manifest("""
        ignore = ["notes.txt"]
        [targets.page]
        outputs = ["*.html"]
        run = 'cat head.html >index.html || true'
        [targets.version]
        inputs = ["**", ".git"]
        run = 'git describe --always --dirty >"$HERMETIC_OUT/v"'
    """)
    ws.write("index.html", "committed, and made again")
    commit(ws)
    assert ws.build("page").report["warnings"] == []
    ws.write("head.html")
    commit(ws)
    result = ws.build()
    assert result.ran == {"//version"}
    page, version = result.report["warnings"]
    assert "//page was not shown head.html" in page
    assert "git takes notes.txt for deleted" in version


def test_adding_to_an_undeclared_file_is_a_violation_only_if_git_tracks_it(ws):
    ws.write("history", "old")
    ws.write("replaced", "old")
    ws.manifest('[targets.t]\nrun = "echo 1 >>history; echo 1 >>log; echo 1 >replaced"')
    commit(ws)
    ws.write("log", "left by a run by hand")
    assert ws.build(code=3).violations == {("//t", "undeclared-read", "history")}


def test_an_ignored_file_that_only_a_wildcard_declares_does_not_change_the_result(ws):
    ws.write("in", "new")
    ws.write(".gitignore", "gen\ndone\n")
    ws.manifest("""
        [targets.reads]
        inputs = ["**"]
        run = 'test -f gen || cp in gen; cp gen "$HERMETIC_OUT"'
        [targets.tests]
        inputs = ["**"]
        run = 'test -f done || { cp in "$HERMETIC_OUT"; touch done; }'
    """)
    commit(ws)
    ws.write("gen", "old")
    ws.write("done")
    ws.build()
    assert ws.output("reads/gen") == ws.output("tests/in") == "new"


def test_a_listing_that_is_the_result_and_a_tool_cache_over_sources_are_named(ws):
    ws.write("conf/site")
    ws.write("build/generate.sh")
    ws.manifest("""
        [targets.index]
        run = 'ls conf >"$HERMETIC_OUT/names"'
        [targets.cached]
        inputs = ["build"]
        tool-caches = ["build"]
        run = "true"
    """)
    commit(ws)
    for command in (ws.build, ws.audit):
        cached, index = command().report["warnings"]
        assert "//cached was not shown build, which git tracks" in cached
        assert "//index changes if its listings show conf/site" in index


def test_the_repositorys_rules_outside_the_workspace_mark_leftovers_too(ws):
    ws.write(".gitignore", "/app/one\n")
    ws.write("app/in", "new")
    run = 'for f in one two; do test -f $f || cp in $f; cp $f "$HERMETIC_OUT"; done'
    ws.write("app/hermetic.toml", f"[targets.t]\ninputs = ['**']\nrun = '{run}'")
    commit(ws)
    ws.write(".git/info/exclude", "two\n")
    ws.write("app/one", "old")
    ws.write("app/two", "old")
    ws.build(cwd="app")
    assert [path.read_text() for path in (ws / "app/hermetic-out/t").iterdir()] == ["new", "new"]


def test_where_a_clean_checkout_would_differ_is_said_but_chance_is_not_blamed_on_a_listing(ws):
    ws.write("dist/keep")
    ws.manifest("""
        [targets.orphan]
        inputs = ["*.pyc"]
        run = "cat gone.pyc"
        [targets.packs]
        run = 'mkdir -p dist; touch dist/new; ls dist >"$HERMETIC_OUT/names"'
        [targets.random]
        run = 'ls >/dev/null; date +%N >"$HERMETIC_OUT/n"'
    """)
    commit(ws)
    ws.write(".gitignore", "*.pyc\ndist\n")
    ws.write("gone.pyc")
    said = ws.build("orphan", "packs").stderr
    assert "it needs gone.pyc, which git ignores" in said
    assert "//packs was not shown dist/keep" in said
    assert ws.audit("random").report["warnings"] == []


def test_an_ignored_download_in_a_declared_folder_is_served_and_named(ws):
    ws.write(".gitignore", "*.bin\n")
    ws.write("assets/logo.svg")
    ws.manifest('[targets.t]\ninputs = ["assets"]\nrun = "cp -r assets $HERMETIC_OUT"')
    commit(ws)
    ws.write("assets/model.bin", "weights")
    assert "its output depends on assets/model.bin" in ws.build().stderr
    assert ws.output("t/assets/model.bin") == "weights"
