"""Violations by cause, in each format, and baselines whose files have moved."""

import json
import re

from hermetic.report import UNDECLARED_HOST_READ, Cause, Violation
from hermetic.reports import baseline, github, json_report, markdown, sarif, text
from hermetic.reports.baseline import Entry
from tests.reports.reports import hostile, report, target, violation

OBJECTS = [f"{name}.o" for name in "abcde"]


def read(name, path, **fields):
    return Violation(name, "undeclared-read", path, "cc1", f"add {path} to {name}", **fields)


def steps(violations, **fields):
    names = dict.fromkeys(each.target for each in violations)
    return report(
        *(target(name, file="/project/Makefile") for name in names),
        format="make",
        violations=violations,
        **fields,
    )


def test_steps_with_one_fix_are_one_problem_and_json_keeps_their_rows():
    built = steps([read(name, "x.h", named_in=f"/project/{name[0]}.c", line=2) for name in OBJECTS])
    assert text.summary(built, False).count("fix:") == github.render(built).count("::error") == 1
    (result,) = json.loads(sarif.render(built))["runs"][0]["results"]
    related = [each["physicalLocation"]["artifactLocation"]["uri"] for each in result["relatedLocations"]]
    assert related == ["a.c", "b.c", "c.c", "d.c", "e.c"]
    document = json.loads(json_report.render(built))
    assert [list(row) for row in document["violations"]] == [["target", "kind", "path", "process", "fix"]] * 5
    assert [cause["violations"] for cause in document["causes"]] == [[0, 1, 2, 3, 4]]


def test_a_cause_that_a_baseline_has_split_gives_way_to_a_narrower_one():
    old, new = ([read(name, path) for name in OBJECTS] for path in ("old.h", "new.h"))
    causes = [
        Cause("%.o", "/project/Makefile", 3, fix, tuple(rows))
        for fix, rows in (("both", old + new), ("new", new))
    ]
    built = steps(old + new, causes=causes)
    assert re.findall("fix: (.*)", text.summary(built, False)) == ["both"]
    baseline.apply(built, set(map(baseline.entry_of, old)))
    assert re.findall("fix: (.*)", text.summary(built, False)) == ["new"]


def test_what_stopped_the_build_is_among_the_first_annotations():
    found = [violation(f"//t{number}", "x.h") for number in range(12)]
    lines = github.render(
        report(target("//broken", "failed"), violations=found, error="stopped")
    ).splitlines()
    assert "stopped" in lines[0] and "//broken" in lines[1]


def test_the_job_summary_keeps_users_text_as_text_and_fits():
    page = markdown.render(hostile())
    assert "forged" in page and "<" not in re.sub("</?pre>", "", page)
    assert "forged" not in re.sub(r"(?s)<pre>.*?</pre>", "", page)
    many = markdown.render(
        report(violations=[violation(f"//t{number}", "x" * 200) for number in range(5000)])
    )
    assert len(many.encode()) < 1 << 20 and "more are left out" in many


def test_an_entry_follows_its_step_and_generated_file_to_another_folder_but_excuses_only_one():
    known = {Entry("debug/a/x.o", "undeclared-read", "debug/made.h")}
    moved, other = (read(name, "opt/made.h", is_generated=True) for name in ("opt/a/x.o", "opt/b/x.o"))
    built = steps([moved, other])
    assert baseline.updated(built, known) == known | {baseline.entry_of(other)}
    baseline.apply(built, known, removed={"debug/a/x.o"})
    assert (built.baselined, built.violations, built.stale) == ([moved], [other], [])


def test_an_entry_does_not_pass_to_another_step_or_source_of_the_same_name(tmp_path):
    (tmp_path / "x.h").touch()
    built = steps([read("a/x.o", "sub/x.h"), read("b/x.o", "x.h")], root=str(tmp_path))
    baseline.apply(built, {Entry("a/x.o", "undeclared-read", "x.h")})
    assert (len(built.violations), len(built.stale)) == (2, 1)


def test_an_entry_that_calls_a_project_file_the_hosts_still_matches():
    built = report(target("//a"), violations=[violation("//a", "data")])
    baseline.apply(built, {Entry("//a", UNDECLARED_HOST_READ, "/project/data")})
    assert (built.violations, built.stale) == ([], [])
