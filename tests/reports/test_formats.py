import json
import re
from xml.etree import ElementTree

import pytest

from hermetic.errors import FileError
from hermetic.report import UNUSED_INPUT, Mismatch
from hermetic.reports import baseline, github, json_report, junit, sarif
from tests.reports.reports import HOSTILE, hostile, report, target, violation


def results(built):
    return json.loads(sarif.render(built))["runs"][0]["results"]


def test_json_keeps_names_exactly_and_holds_no_log():
    document = json.loads(json_report.render(hostile()).encode("ascii"))
    assert document["schema"] == "hermetic.report/v1" and document["ok"] is False
    assert document["violations"][0]["path"] == document["targets"][0]["name"] == HOSTILE
    assert "log" not in document["targets"][0]


def test_sarif_locations_are_relative_to_the_repository(tmp_path):
    (tmp_path / ".git").mkdir()
    root = f"{tmp_path}/my app"
    built = report(
        target("//a", file=f"{root}/hermetic.toml"), root=root, violations=[violation("//a", "a.h")]
    )
    assert results(built)[0]["locations"][0]["physicalLocation"] == {
        "artifactLocation": {"uri": "my%20app/hermetic.toml"},
        "region": {"startLine": 7},
    }


def test_a_fingerprint_depends_on_the_violation_and_not_on_line_process_or_checkout():
    def prints(root, line, process):
        found = [violation(name, path, process=process) for name in ("//a", "//b") for path in ("1.h", "2.h")]
        built = report(target("//a", file=f"{root}/hermetic.toml", line=line), root=root, violations=found)
        return [result["partialFingerprints"]["primaryLocationLineHash"] for result in results(built)]

    assert prints("/one", 3, "cc1") == prints("/two", 30, "clang")
    assert len(set(prints("/one", 3, "cc1"))) == 4


def test_sarif_names_its_rules_and_says_when_a_recipe_failed():
    (run,) = json.loads(sarif.render(hostile()))["runs"]
    rules = run["tool"]["driver"]["rules"]
    assert [(rules[result["ruleIndex"]]["id"], result["level"]) for result in run["results"]] == [
        ("undeclared-read", "error"),
        ("not-reproducible", "error"),
        ("unused-input", "note"),
    ]
    assert run["invocations"][0]["executionSuccessful"] is False
    message = run["results"][0]["message"]["text"]
    assert "{{0}}" in message and "[a](b)" not in message


def test_junit_fails_a_case_for_a_violation_a_mismatch_or_a_failure_but_not_a_finding():
    built = report(
        *map(target, ["//clean", "//reads", "//varies"]),
        target("//breaks", "failed", error="exit status 1", log="\x1b[31mboom"),
        target("//waits", "skipped"),
        target("//union", is_run=False),
        violations=[violation("//reads", "1.h"), violation("//reads", "2.h")],
        findings=[violation("//clean", "spare.h", UNUSED_INPUT)],
        mismatches=[Mismatch("//varies", "out", "-1\n+2", "a timestamp", "/a", "/b")],
    )
    suite = ElementTree.fromstring(junit.render(built))[0]
    assert [suite.get(total) for total in ("tests", "failures", "errors", "skipped")] == ["5", "3", "0", "1"]
    cases = {case.get("name"): case for case in suite}
    assert "1.h" in cases["//reads"].findtext("failure") and "2.h" in cases["//reads"].findtext("failure")
    assert cases["//breaks"].findtext("system-out") == "boom"
    assert "spare.h" in cases["//clean"].findtext("system-out")


def test_junit_stays_well_formed_around_hostile_text():
    root = ElementTree.fromstring(junit.render(hostile()).encode())
    assert root.find(".//img") is None
    assert "</script><img" in root.find(".//testcase").get("name")
    assert root.get("errors") == "1"


def test_each_annotation_is_one_line_whatever_the_names():
    lines = github.render(hostile()).splitlines()
    assert len(lines) == 6
    for line in lines:
        assert re.fullmatch(r"::(error|notice) (file=[^,:]+,line=7,)?title=[a-z ]+::[^\x00-\x1f]+", line)
        assert "100%25" in line


def test_a_baseline_is_sorted_with_one_entry_a_line_and_reads_back(tmp_path):
    entries = [baseline.entry_of(violation(name, HOSTILE)) for name in ("//b", "//a", "//b")]
    written = baseline.render(entries)
    assert written == baseline.render(reversed(entries))
    assert [line.count('"target"') for line in written.splitlines()] == [0, 0, 0, 1, 1, 0, 0]
    for encoding in ("utf-8", "utf-8-sig", "utf-16"):
        (tmp_path / "file").write_text(written, encoding, newline="\r\n")
        assert baseline.read(str(tmp_path / "file")) == set(entries)


def test_an_entry_is_stale_only_if_its_target_was_audited_or_removed():
    names = ["//fixed", "//failed", "//skipped", "//remote", "//unasked", "//removed"]
    known = {baseline.entry_of(violation(name, "old.h")) for name in [*names, "//same"]}
    statuses = ["deep-hit", "failed", "skipped", "ran-remote"]
    found = [violation("//same", "old.h", process="other"), violation("//same", "new.h")]
    built = report(*map(target, names, statuses), target("//same"), violations=found)
    baseline.apply(built, known, removed={"//removed"})
    assert (built.baselined, built.violations) == (found[:1], found[1:])
    assert [entry.target for entry in built.stale] == ["//fixed", "//removed"]
    kept = {entry.target for entry in baseline.updated(built, known, removed={"//removed"})}
    assert kept == {"//failed", "//skipped", "//remote", "//unasked", "//same"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("{\n<<<<<<< HEAD", "file:2: is not JSON"),
        ("[" * 100_000, "is not a baseline"),
        ('{"schema": "hermetic.baseline/v2"}', "that this version reads"),
        ('{"schema": "hermetic.baseline/v1"}', "no list"),
        ('{"schema": "hermetic.baseline/v1", "violations": [{"target": 1}]}', "entry 1"),
    ],
    ids=["conflict", "nested", "newer", "no list", "bad entry"],
)
def test_a_damaged_baseline_is_refused_with_its_cause(tmp_path, content, cause):
    (tmp_path / "file").write_text(content)
    with pytest.raises(FileError, match=cause):
        baseline.read(str(tmp_path / "file"))
