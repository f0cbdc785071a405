"""Declarations and modes are in no key, yet a result is reused only where they would show it the same."""

import pytest

from tests.engine.caching.projects import cached, define, files, printed, rebuilt, remove, target

READ_X = "cat x || echo hidden"
X_IS_UNDECLARED = {("//t", "undeclared-read", "x")}


def test_dropping_and_restoring_a_declaration_brings_and_clears_the_violation(ws):
    ws.write("x", "seen")
    for inputs, code, output in [(["x"], 0, "seen"), ([], 3, "hidden\n"), (["*"], 0, "seen")]:
        define(ws, t=target(READ_X, *inputs))
        assert ws.build(code=code).violations == (X_IS_UNDECLARED if code else set())
        assert ws.output("t/out") == output


def test_declaring_more_than_was_looked_at_rebuilds_nothing(ws):
    files(ws, {"x": "", "y": ""})
    define(ws, t=target(READ_X, "x"))
    rebuilt(ws)
    define(ws, t=target(READ_X, "x", "y"))
    cached(ws)


def test_an_undeclared_file_that_appears_where_a_run_looked_becomes_a_violation(ws):
    define(ws, t=target(READ_X))
    assert not ws.build().violations
    ws.write("x")
    assert ws.build(code=3).violations == X_IS_UNDECLARED
    remove(ws / "x")
    assert not ws.build().violations


def test_ignoring_a_file_hides_it_from_a_cached_run(ws):
    ws.write("x", "seen")
    define(ws, t=target(READ_X, "x"))
    assert rebuilt(ws) == "seen"
    define(ws, {"ignore": ["x"]}, t=target(READ_X, "x"))
    assert rebuilt(ws) == "hidden\n"


def test_a_hit_replays_its_violations_its_log_and_its_exit_status(ws):
    ws.write("x")
    define(ws, t=target(f"{READ_X}; echo a remark >&2"), user=target("true", deps=["//t"]))
    first = ws.build("//user", code=3)
    for edit in ("", "# only a comment"):
        if edit:
            ws.write("hermetic.toml", (ws / "hermetic.toml").read_text() + edit)
        again = cached(ws, "//user", code=3)
        assert again.report["violations"] == first.report["violations"] != []
        assert "a remark" in again.stderr


def test_a_recorded_read_of_an_undeclared_file_is_keyed(ws):
    ws.write("x", "A")
    define(ws, t=target(READ_X))
    assert rebuilt(ws, "--mode", "record") == "A"
    ws.write("x", "B")
    assert rebuilt(ws, "--mode", "record") == "B"
    assert cached(ws, "--mode", "record").violations == X_IS_UNDECLARED


LOOKS = {
    "a read": READ_X,
    "a listing": "ls",
    "a test": "[ -e x ] && echo there || echo missing",
    "a removal": "rm x && echo removed || echo missing",
    "an append": "echo more >>x; cat x",
    "a new folder": "perl -e 'print mkdir(q(folder)) ? q(made) : q(there)'",
}


@pytest.mark.parametrize("look", LOOKS)
@pytest.mark.parametrize(("first", "second"), [("record", "enforce"), ("enforce", "record")])
def test_one_mode_never_gets_a_result_that_only_the_other_would_give(ws, tmp_path, look, first, second):
    files(ws, {"x": "seen", "folder/y": ""})
    define(ws, t=target(LOOKS[look]))
    ws.build("--mode", first, code=None)
    incremental = ws.build("--mode", second, code=None)
    fresh = ws.build("--mode", second, "--store", tmp_path / "empty", code=incremental.code)
    assert incremental.violations == fresh.violations
    assert incremental.target("//t")["tree"] == fresh.target("//t")["tree"]


def test_a_clean_result_serves_every_mode(ws):
    files(ws, {"x": "", "y": ""})
    define(ws, t=target(READ_X, "x"))
    rebuilt(ws)
    cached(ws, "--mode", "record")


def test_a_failure_is_not_cached_and_leaves_no_older_output_on_show(ws):
    ws.write("x", "good")
    define(ws, t=target("grep good x", "x"))
    rebuilt(ws)
    ws.write("x", "evil")
    for _ in range(2):
        assert ws.build(code=1).statuses == {"//t": "failed"}
        assert not (ws / "hermetic-out/t").exists()
    ws.write("x", "good")
    assert printed(ws) == "good\n"
