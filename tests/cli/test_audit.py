import json
import subprocess
from xml.etree import ElementTree

import pytest

from tests.home import home_folder

READ = "undeclared-read"


@pytest.fixture
def leaky(ws):
    """Three undeclared reads in two targets; under enforcement the first would stop everything."""
    for name in ("one", "two", "three", "spare"):
        ws.write(name, f"{name}\n")
    ws.manifest("""\
        # A comment to keep.
        [targets."//a"]
        inputs = ["spare"]  # and another
        run = 'cat one > $HERMETIC_OUT/a; cat two >> $HERMETIC_OUT/a'

        [targets."//b"]
        deps = ["//a"]
        run = 'cat three > $HERMETIC_OUT/b'
        """)
    return ws


@pytest.fixture
def home():
    with home_folder() as folder:
        yield folder


def edit(file, old, new):
    assert old in file.read_text()
    file.write_text(file.read_text().replace(old, new))


def entries(result, key):
    return {(entry["target"], entry["path"]) for entry in result.report[key]}


def test_one_pass_finds_every_violation_of_every_target(leaky):
    assert entries(leaky.build(code=3), "violations") == {("//a", "one")}
    found = leaky.audit(code=3).violations
    assert found == {("//a", READ, "one"), ("//a", READ, "two"), ("//b", READ, "three")}


def test_an_audit_goes_on_past_a_failed_recipe(ws):
    ws.write("file")
    ws.manifest("""
        [targets."//a"]
        run = 'false'
        [targets."//b"]
        run = 'cat file'
        """)
    assert ws.audit("-j1", code=3).violations == {("//b", READ, "file")}


def test_an_unchanged_project_runs_nothing_and_gets_the_same_report(leaky):
    first = leaky.audit(code=3)
    for _ in range(3):
        again = leaky.audit(code=3)
        assert again.ran == set()
        assert all(again.report[key] == first.report[key] for key in ("violations", "findings"))
    assert entries(first, "findings") == {("//a", "spare")}


def test_an_audit_reuses_a_clean_build_and_still_lists_unused_inputs(ws):
    for name in ("used.h", "unread.h", "spare"):
        ws.write(name)
    ws.manifest("""
        [targets."//a"]
        inputs = ["*.h", "spare", "docs/**"]
        run = 'cat used.h'
        """)
    ws.build()
    result = ws.audit()
    assert result.ran == set()
    assert {finding["kind"] for finding in result.report["findings"]} == {"unused-input"}
    assert entries(result, "findings") == {("//a", "spare"), ("//a", "unread.h"), ("//a", "docs/**")}


def test_an_input_of_a_foreach_is_unused_only_if_no_run_reads_it(ws):
    ws.write("a.in", "shared")
    ws.write("b.in", "/dev/null")
    ws.write("shared")
    ws.write("spare")
    ws.manifest("""
        [targets."//each"]
        foreach = "*.in"
        inputs = ["shared", "spare"]
        run = 'cat "$(cat $HERMETIC_ITEM)"'
        """)
    assert entries(ws.audit(), "findings") == {("//each", "spare")}
    assert entries(ws.audit("//each[b.in]"), "findings") == set()


@pytest.mark.parametrize(
    ("inputs", "run", "unused"),
    [
        (["data"], "ls data", set()),
        (["data"], "hermetic glob 'data/*.txt'", set()),
        (["data", "optional"], "test -e optional || cat data/*", set()),
        (["data/*.txt", "!data/b.txt"], "cat data/a.txt", set()),
        (["data"], "cat data/a*", {"data/b.txt"}),
        (["data/*.txt"], "cd data", {"data/*.txt"}),
    ],
)
def test_names_requests_and_misses_count_as_use(ws, inputs, run, unused):
    ws.write("data/a.txt")
    ws.write("data/b.txt")
    ws.manifest(f'[targets."//a"]\ninputs = {json.dumps(inputs)}\nrun = "{run}"')
    assert {path for _, path in entries(ws.audit(), "findings")} == unused


def test_a_long_list_of_unused_files_is_cut_and_says_so(ws):
    for number in range(31):
        ws.write(f"data/{number}")
    ws.manifest('[targets."//a"]\ninputs = ["data"]\nrun = "cat data/0"')
    findings = ws.audit().report["findings"]
    assert len(findings) == 20 and "10 more" in findings[-1]["fix"]


def test_a_ninja_step_has_unused_inputs_too(ws):
    ws.write("used")
    ws.write("spare")
    ws.write("build.ninja", "rule copy\n  command = cp $in $out\nbuild out: copy used | spare\n")
    assert entries(ws.audit("-f", "build.ninja"), "findings") == {("out", "spare")}


def test_a_failed_recipe_has_no_unused_inputs(ws):
    ws.write("later")
    ws.manifest("""
        [targets."//a"]
        inputs = ["later"]
        run = 'false; cat later'
        """)
    assert ws.audit(code=1).report["findings"] == []


def test_fix_declares_what_is_missing_keeps_comments_and_shows_the_diff(leaky):
    result = leaky.audit("--fix")
    assert '+inputs = ["spare", "one", "two"]  # and another' in result.stderr
    assert (leaky / "hermetic.toml").read_text().startswith("# A comment to keep.\n")
    assert result.violations == set()
    leaky.build()
    assert "+inputs" not in leaky.audit("--fix").stderr


def test_fix_escapes_pattern_characters(ws):
    ws.write("a[1]*.h", "odd")
    ws.write("a1.h")
    ws.manifest("""
        [targets."//a"]
        run = 'cat "a[1]*.h" > $HERMETIC_OUT/out'
        """)
    ws.audit("--fix")
    ws.build()
    assert ws.output("a/out") == "odd"
    edit(ws / "hermetic.toml", 'cat "a[1]*.h"', "cat a1.h")
    assert ws.build(code=3).violations == {("//a", READ, "a1.h")}


def test_fix_follows_a_recipe_past_each_hidden_host_file(ws, home):
    for name in ("first", "second"):
        (home / name).write_text(name)
    ws.manifest(f"""
        [targets."//a"]
        run = 'cat {home}/first; cat {home}/second'
        """)
    ws.audit("--fix")
    ws.build()


def test_fix_serves_no_host_file_to_a_networked_project_before_the_diff_is_read(ws, home):
    (home / "key").write_text("private words")
    ws.manifest(f"""
        [targets."//a"]
        network = true
        cache = false
        run = 'cat {home}/key'
        """)
    result = ws.audit("--fix", code=3)
    assert f"{home}/key" in (ws / "hermetic.toml").read_text()
    assert "private words" not in result.stderr


def test_a_baseline_fails_only_new_violations_and_names_stale_entries(leaky):
    leaky.audit("--write-baseline", "known.json")
    assert len(leaky.audit("--baseline", "known.json").report["baselined"]) == 3
    leaky.write("four")
    edit(leaky / "hermetic.toml", "cat three", "cat four")
    for _ in range(2):
        result = leaky.audit("--baseline", "known.json", code=3)
        assert result.violations == {("//b", READ, "four")}
        assert entries(result, "stale") == {("//b", "three")}
        assert "stale" in result.stderr and "three" in result.stderr
    assert len(leaky.audit(code=3).violations) == 3


def test_a_baseline_is_the_same_in_another_checkout(leaky, tmp_path):
    subprocess.run(["cp", "-r", leaky.root, tmp_path / "other"], check=True)
    leaky.audit("--write-baseline", tmp_path / "here")
    leaky.audit("--write-baseline", tmp_path / "there", "-j1", cwd=tmp_path / "other")
    assert (tmp_path / "here").read_bytes() == (tmp_path / "there").read_bytes()


def test_a_partial_audit_keeps_the_other_entries_until_their_target_is_removed(leaky):
    leaky.audit("--write-baseline", "known.json")
    whole = (leaky / "known.json").read_text()
    assert leaky.audit("//a", "--write-baseline", "known.json").report["stale"] == []
    assert (leaky / "known.json").read_text() == whole
    edit(leaky / "hermetic.toml", "//b", "//c")
    assert entries(leaky.audit("//a", "--baseline", "known.json"), "stale") == {("//b", "three")}


def test_a_missing_baseline_is_refused_and_another_file_is_not_overwritten(leaky):
    assert "absent.json" in leaky.audit("--baseline", "absent.json", code=2).report["error"]
    leaky.audit("--write-baseline", "one", code=2)
    assert (leaky / "one").read_text() == "one\n"


def test_every_report_is_written_even_when_nothing_runs(leaky):
    (leaky.root.parent / ".git").mkdir()
    leaky.audit(code=3)
    leaky.audit("--sarif", "out/a.sarif", "--junit", "out/a.xml", "--html", "out/a.html", code=3)
    results = json.loads((leaky / "out/a.sarif").read_text())["runs"][0]["results"]
    places = [result["locations"][0]["physicalLocation"] for result in results]
    assert {place["artifactLocation"]["uri"] for place in places} == {"project/hermetic.toml"}
    assert [place["region"]["startLine"] for place in places] == [2, 2, 6, 2]
    assert ElementTree.parse(leaky / "out/a.xml").getroot().get("failures") == "2"
    assert "undeclared read: three" in (leaky / "out/a.html").read_text()


def test_a_report_that_cannot_be_written_is_an_error_and_the_rest_are_written(leaky):
    result = leaky.audit("--sarif", "one/a.sarif", "--junit", "a.xml", code=2)
    assert "one/a.sarif" in result.report["error"] and len(result.violations) == 3
    assert (leaky / "a.xml").exists()


def test_a_bad_manifest_replaces_the_reports_but_not_the_baseline(leaky):
    leaky.audit("--write-baseline", "known.json", "--junit", "a.xml")
    known = (leaky / "known.json").read_text()
    leaky.manifest("[targets")
    leaky.audit("--write-baseline", "known.json", "--junit", "a.xml", code=2)
    assert ElementTree.parse(leaky / "a.xml").getroot().get("errors") == "1"
    assert (leaky / "known.json").read_text() == known


def test_annotations_appear_only_under_github_actions(leaky):
    assert "::error" not in leaky.audit(code=3).stderr
    result = leaky.audit(code=3, env={"GITHUB_ACTIONS": "true"})
    assert "\n::error file=hermetic.toml,line=6,title=undeclared read:://b: " in result.stderr
    assert len(result.violations) == 3  # standard output is still one document


def test_a_patch_of_a_manifest_is_what_fix_would_write(ws):
    manifest = ws.manifest('[targets.a]\nrun = "cat data > $HERMETIC_OUT/copy"\n')
    before = manifest.read_text()
    ws.write("data")
    assert ws.audit("--patch", "../fix.diff", code=3).report["causes"][0]["patched"]
    assert manifest.read_text() == before
    subprocess.run(["git", "apply", "../fix.diff"], cwd=ws.root, check=True)
    assert ws.audit().violations == set()
    assert "--fix does not go with --patch" in ws.audit("--fix", "--patch", "x", code=2).stderr


def test_an_annotation_points_at_the_line_of_an_input_that_names_the_file(ws):
    ws.manifest('[targets.a]\ninputs = ["src"]\nrun = "sh src/copy.sh"\n')
    ws.write("src/copy.sh", '# copies\ncat data.txt > "$HERMETIC_OUT/copy"\n')
    ws.write("data.txt")
    assert "\n::warning file=src/copy.sh,line=2," in ws.audit(code=3, env={"GITHUB_ACTIONS": "true"}).stderr


def test_no_file_is_called_unused_in_installed_packages_or_where_all_is_declared(ws):
    for name in ("packages/CACHEDIR.TAG", "packages/used", "packages/spare", "README"):
        ws.write(name)
    ws.manifest('[targets."//a"]\ninputs = [".", "packages"]\nrun = "cat packages/used"')
    assert not ws.audit().report["findings"]
