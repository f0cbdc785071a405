"""Patterns, arguments, the files of a failed test, and its own JUnit report."""

from pathlib import Path
from xml.etree import ElementTree

import pytest

from hermetic import selection
from hermetic.errors import UsageError
from hermetic.options import Options
from tests.manifests import load

NAMES = ["//top", "//lib", "//lib:a", "//lib:a_test", "//lib/sub:b", "//lib/sub:b_test", "//library:c"]


def selected(ws, word, **options):
    tables = (f"[targets.'{name}']\nrun = 'x'\ntest = {str('test' in name).lower()}" for name in NAMES)
    return selection.requested(load(ws, "\n".join(tables)), Options("/", (word,), **options))


@pytest.mark.parametrize(
    ("word", "options", "names"),
    [
        ("//lib:*", {}, ["//lib:a"]),
        ("lib/...", {}, ["//lib:a", "//lib/sub:b"]),
        ("//lib/...", {"tests": True}, ["//lib:a_test", "//lib/sub:b_test"]),
        ("//lib/sub:*", {"mode": "audit"}, ["//lib/sub:b", "//lib/sub:b_test"]),
        ("//:*", {}, ["//top", "//lib"]),
        ("//...", {"mode": "audit"}, NAMES),
    ],
)
def test_a_pattern_gives_each_command_its_kind_of_target(ws, word, options, names):
    assert selected(ws, word, **options) == names


@pytest.mark.parametrize(("word", "message"), [("//li/...", "no target"), ("//library:*", "no test")])
def test_a_pattern_that_matches_nothing_is_an_error(ws, word, message):
    with pytest.raises(UsageError, match=message):
        selected(ws, word, tests=True)


def test_arguments_reach_the_tests_as_they_are_and_are_in_the_key(ws):
    ws.write("check", '#!/bin/sh\nprintf "<%s>" "$@" >$HERMETIC_OUT/said', executable=True)
    ws.manifest("""
        [targets.lib]
        run = 'test $# = 0'
        [targets."t:shell"]
        test = true
        deps = ["lib"]
        foreach = "check"
        run = 'printf "<%s>" "$@" >$HERMETIC_OUT/said'
        [targets."t:script"]
        test = true
        recipe = "check"
        args = ["own"]
        """)
    words = ["--json", "two words", "$HOME", "--", ""]
    assert "//lib" in ws.hermetic("test", "--json", "//t:*", "--", *words).ran
    assert ws.output("t.shell/said") == "<--json><two words><$HOME><--><>"
    assert ws.output("t.script/said") == "<own><--json><two words><$HOME><--><>"
    assert ws.hermetic("test", "--json").ran == {"//t:shell", "//t:shell[check]", "//t:script"}
    assert not ws.hermetic("test", "--json", "--", *words).ran
    assert ws.output("t.script/said").startswith("<own><--json>")
    assert "matches no target" in ws.hermetic("test", "//u:*", code=2).stderr


def test_a_failed_tests_files_are_kept_and_its_suites_join_the_report(ws):
    ws.write(
        "red.xml",
        '<testsuite name="s"><testcase name="a"><failure/></testcase><testcase name="b"/></testsuite>',
    )
    ws.write("green.xml", '<testsuites><testcase name="c"/></testsuites>')
    ws.manifest("""
        [targets.red]
        test = true
        inputs = ["red.xml"]
        outputs = ["shots"]
        run = '''
        mkdir shots; touch shots/1.png
        cp red.xml $HERMETIC_OUT; echo "<testsuite>" >$HERMETIC_OUT/cut.xml
        false'''
        [targets.green]
        test = true
        inputs = ["green.xml"]
        run = 'cp green.xml $HERMETIC_OUT; echo "<coverage/>" >$HERMETIC_OUT/other.xml'
        [targets.silent]
        test = true
        run = 'false'
        """)
    for ran in ({"//green"}, set()):
        result = ws.hermetic("test", "--json", "--junit", "all.xml", code=1)
        assert result.ran == ran
        (warning,) = result.report["warnings"]
        assert "leaves out cut.xml of //red" in warning
        merged = ElementTree.parse(ws / "all.xml").getroot()
        assert [suite.get("name") for suite in merged] == ["hermetic", "//red s", "//green green.xml"]
        assert (merged.get("tests"), merged.get("failures")) == ("6", "3")
    assert result.target("//silent")["kept"] is None
    kept = result.target("//red")["kept"]
    assert kept in result.stderr and not (ws / "hermetic-out/red").exists()
    ws.hermetic("gc")
    assert Path(kept, "shots/1.png").exists()


@pytest.mark.parametrize("words", [("-k", "parse"), ("--maxfail=1",)])
def test_a_tests_option_before_the_dashes_earns_a_hint(ws, words):
    ws.manifest("[targets.t]\ntest = true\nrun = 'true'")
    assert "arguments follow `--`" in ws.hermetic("test", "//t", *words, code=2).stderr


def test_for_make_the_words_after_the_dashes_are_still_goals(ws):
    ws.write("Makefile", "test:\n\tfalse\nother:\n\ttrue\n")
    assert ws.hermetic("test", "--json", "--", "other").ran == {"other"}


def test_a_project_with_only_tests_is_told_the_command(ws):
    ws.manifest("[targets.t]\ntest = true\nrun = 'false'")
    assert "hermetic test" in ws.build().report["warnings"][0]
