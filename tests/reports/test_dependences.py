"""What `verify` finds, in each format and in a baseline."""

import json

from hermetic.errors import Exit
from hermetic.report import Mismatch
from hermetic.reports import baseline, github, html, json_report, junit, sarif, text
from hermetic.reports.wording import RULES
from hermetic.reproduce.axes import Axis, finding
from tests.reports.reports import report, target, violation

OBJECTS = [f"obj/{number}.o" for number in range(300)]


def with_debug_paths(**fields):
    findings = [finding(Axis.PATH, name, name) for name in OBJECTS]
    return report(*map(target, OBJECTS), findings=findings, format="make", mode="enforce", **fields)


def differs(name, path, detail="first difference at line 1"):
    return Mismatch(name, path, detail, "a random value", "/old", "/new")


def test_every_axis_has_its_words():
    assert {*Axis} <= RULES.keys()


def test_objects_with_one_remedy_are_one_problem_in_every_format():
    built = with_debug_paths()
    summary = text.summary(built, False)
    assert summary.count("-ffile-prefix-map") == 1 and "300 findings" in summary
    assert len(summary.splitlines()) < 10
    (result,) = json.loads(sarif.render(built))["runs"][0]["results"]
    assert (result["ruleId"], result["level"]) == ("depends-on-path", "warning")
    (annotation,) = github.render(built).splitlines()
    assert annotation.startswith("::warning") and "-ffile-prefix-map" in annotation
    assert html.render(built).count("-ffile-prefix-map") == 1
    assert len(json.loads(json_report.render(built))["findings"]) == len(OBJECTS)


def test_a_dependence_fails_only_a_strict_report():
    lax, strict = with_debug_paths(), with_debug_paths(is_strict=True)
    assert (lax.exit_status, strict.exit_status) == (Exit.OK, Exit.NOT_REPRODUCIBLE)
    assert "<failure" in junit.render(strict) and "<failure" not in junit.render(lax)


def test_a_baseline_accepts_the_differences_that_it_lists_and_no_other(tmp_path):
    def found(random_name, *more):
        unpaired = differs("//a", random_name, "this file is only in the rerun")
        return with_debug_paths(is_strict=True, mismatches=[differs("//a", "id"), unpaired, *more])

    (file := tmp_path / "baseline").write_text(baseline.render(baseline.updated(found("x1"), set())))
    assert json.loads(file.read_text())["violations"] == []  # all that an older release reads
    same, worse = found("x2"), found("x3", differs("//a", "new"))
    for built in (same, worse):
        baseline.apply(built, baseline.read(str(file)))
    assert same.exit_status == Exit.OK and len(same.baselined) == len(OBJECTS) + 2
    assert [each.path for each in worse.mismatches] == ["new"]


def test_only_a_rerun_that_passes_makes_a_difference_stale():
    known = {baseline.Entry(name, "not-reproducible", "id") for name in ("//mended", "//unchecked")}
    read = violation("//mended", "x.h")
    built = report(target("//mended", verified=True), target("//unchecked"), violations=[read])
    assert baseline.updated(built, known) == known | {baseline.entry_of(read)}
    baseline.apply(built, known, reran=True)
    assert [entry.target for entry in built.stale] == ["//mended"]
