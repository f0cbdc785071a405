import io
import re
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hermetic.errors import Exit
from hermetic.report import UNUSED_INPUT, Report
from hermetic.reports import text
from hermetic.reports.progress import progress
from tests.reports.reports import hostile, report, target, violation

CONTROL = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e\ud800-\udfff]")
COLOUR = re.compile(r"\x1b\[[0-9;:]*m")


def test_a_failure_with_violations_comes_first():
    failed = [
        target("//other", "failed", error="exit status 2"),
        target("//a", "failed", error="a.h was hidden"),
    ]
    summary = text.summary(report(*failed, violations=[violation("//a", "a.h")]), False)
    assert summary.startswith("\n//a failed: a.h was hidden\n//other failed: exit status 2\n")


def test_the_cause_of_a_failure_stands_above_its_log():
    failed = target("//a", "failed", error="a.h was hidden", log="no such file")
    assert text.finished(failed, False) == "failed //a: a.h was hidden\nno such file\n"


def test_violations_are_grouped_by_target_with_path_process_and_fix():
    found = [violation("//a", "1.h"), violation("//b", "2.h"), violation("//a", "3.h", process="as")]
    summary = text.summary(report(target("//a"), target("//b"), violations=found), False)
    assert (
        "//a: 2 violations (hermetic.toml:7)\n"
        "  undeclared read: 1.h (by cc1)\n"
        '    fix: add "1.h" to inputs of //a\n'
        "  undeclared read: 3.h (by as)\n"
    ) in summary
    assert summary.endswith("FAILED: 2 ran, 3 violations (0.00 s)\n")


@pytest.mark.parametrize("mode", ["enforce", "record", "audit"])
def test_only_an_audit_prints_findings(mode):
    built = report(target("//a"), mode=mode, findings=[violation("//a", "spare.h", UNUSED_INPUT)])
    assert ("spare.h" in text.summary(built, False)) == (mode == "audit")


def test_an_error_before_any_target_is_all_that_is_printed():
    assert text.summary(Report(error="no manifest", error_status=Exit.USAGE), False) == "error: no manifest\n"


def test_a_hit_prints_only_if_it_has_a_log():
    assert text.finished(target("//a", "deep-hit"), False) == ""
    assert text.finished(target("//a", "deep-hit", log="one\ntwo"), False) == "cached //a\none\ntwo\n"


def test_a_log_keeps_its_colours_only_when_colour_is_on():
    log = "\x1b[2J\x1b]0;title\x07\x1b[31m\x1b[Kred\r\n\x1b]8;;http://x\x1b\\link\x1b]8;;\x1b\\\n"
    result = target("//a", log=log)
    assert text.finished(result, False).endswith(" s)\nred\nlink\n")
    assert text.finished(result, True).endswith("\n\x1b[31mred\nlink\x1b[0m\n")


@given(st.text("\x1b[]m;3PK(\\\x07\x9b\r\n\x08a"), st.booleans())
def test_no_log_gets_a_control_sequence_through(log, colour):
    shown = text.finished(target("//a", log=log), colour)
    assert not CONTROL.search(COLOUR.sub("", shown) if colour else shown)


def test_hostile_text_reaches_neither_the_terminal_nor_the_ci_runner():
    built = hostile()
    shown = text.summary(built, False) + "".join(text.finished(result, False) for result in built.targets)
    assert "forged" in shown and not CONTROL.search(shown)
    assert not re.search(r"(?m)^\s*::", shown)


def test_progress_off_a_terminal_is_plain_lines():
    stream = io.StringIO()
    with progress(stream) as shown:
        shown.planned(1)
        shown.started("//a")
        shown.message("//a", "half way")
        assert stream.getvalue() == "//a: half way\n"
        shown.finished(target("//a", log="done\n", seconds=1.5))
    assert stream.getvalue() == "//a: half way\nran //a (1.50 s)\ndone\n"


def test_the_writers_of_every_build_import_no_rich():
    script = "import sys; from hermetic.reports import json_report, progress; print('rich' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script]) == b"False\n"
