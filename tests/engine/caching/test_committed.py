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
