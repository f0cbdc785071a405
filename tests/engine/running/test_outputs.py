"""`outputs`, and outputs that name the sandbox's own paths."""

import os

import pytest

from tests.manifests import refusal


def test_what_a_command_writes_in_place_is_kept_and_old_copies_are_hidden(ws):
    ws.write("in.txt", "new")
    ws.write("app", "old")
    ws.write("dist/stale.js", "old")
    ws.manifest("""
        [targets.t]
        inputs = ["**"]
        outputs = ["app", "dist", "!dist/*.map"]
        run = '''test ! -e app; mkdir dist; cp in.txt app; cp in.txt dist/a.js
        touch dist/a.map scratch; ln -s "$PWD/app" dist/link; echo 1 >"$HERMETIC_OUT/extra"'''
    """)
    result = ws.build()
    tree = ws / "hermetic-out/t/"
    kept = {str(path.relative_to(tree)) for path in tree.rglob("*")}
    assert kept == {"app", "dist", "dist/a.js", "dist/link", "extra"}
    assert ws.output("t/dist/link") == "new"
    assert (ws / "app").read_text() == "old"
    assert {finding["path"] for finding in result.report["findings"]} == {"dist/a.map", "scratch"}
    ws.write("app", "older")
    assert not ws.build().ran


def test_an_output_pattern_with_no_match_fails_the_run(ws):
    ws.write("lib/hermetic.toml", '[targets.t]\noutputs = ["a", "*.so"]\nrun = "touch a"')
    ws.write("lib/old.so")
    ws.manifest('modules = ["lib"]')
    assert "nothing that matches lib/*.so" in ws.build(code=1).target("//lib:t")["error"]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ('outputs = ["../x"]', "below this manifest's folder"),
        ('outputs = ["/etc"]', "below this manifest's folder"),
        ('outputs = ["."]', "below this manifest's folder"),
        ('outputs = "app"', 'write ["app"]'),
        ('tool-caches = ["~/../x"]', "must be a folder"),
        ('tool-caches = ["~//etc"]', "must be a folder"),
        ('tool-caches = ["~root/x"]', "must be a folder"),
        ('tool-caches = ["a/../.."]', "must be a folder"),
        ('tool-caches = ["t*"]', "name each folder"),
        ('tool-caches = ["a", "a/b"]', "overlaps"),
        ('tool-caches = ["link/x"]', "symbolic link"),
        ('main = "../x"', "among the target's outputs"),
        ('test = "yes"', "true or false"),
    ],
)
def test_a_bad_value_is_named_with_its_line(ws, line, words):
    (ws / "link").symlink_to("/usr")
    message = refusal(ws, f'[targets.t]\nrun = "true"\n{line}\n')
    assert "hermetic.toml:3:" in message
    assert words in message


def test_paths_of_the_sandbox_in_outputs_are_mended_or_named_also_on_a_hit(ws):
    ws.manifest("""
        [targets.lib]
        run = '''cd "$HERMETIC_OUT"; mkdir lib; echo code >lib/z.1; ln -s "$PWD/lib/z.1" lib/z
        echo "prefix=$PWD" >z.pc; echo "$PWD/z.o: z.c" >z.d'''
        [targets.via]
        deps = ["//lib"]
        run = 'ln -s "$(hermetic need //lib)/lib/z" "$HERMETIC_OUT/alias"'
        [targets.user]
        deps = ["//lib", "//via"]
        run = 'cp "$(hermetic need //via)/alias" "$HERMETIC_OUT/copy"'
        [targets.forgetful]
        run = "echo 1 >gen.h"
        [targets.check]
        test = true
        run = "echo 1 >report.xml"
    """)
    for _ in range(2):
        warnings = [
            line for line in ws.build("user", "forgetful", "check").stderr.split("\n") if "warning" in line
        ]
        assert sorted(line.split()[2] for line in warnings) == ["alias:", "nothing", "z.pc:"]
        assert any("gen.h was thrown away" in line for line in warnings)
    assert os.readlink(ws / "hermetic-out/lib/lib/z") == "z.1"
    assert ws.output("user/copy") == "code\n"


def test_foreach_follows_a_linked_folder_as_the_shell_does(ws):
    ws.write("vendor/ui/f", "ui")
    ws.write("pk/core/f", "core")
    (ws / "pk/ui").symlink_to("../vendor/ui")
    (ws / "pk/core/loop").symlink_to("..")
    ws.manifest("""
        [targets.folders]
        foreach = "pk/*/"
        run = 'cp "$HERMETIC_ITEM/f" "$HERMETIC_OUT/${HERMETIC_ITEM##*/}"'
        [targets.files]
        foreach = ["pk/*/f", "**/none"]
        run = 'cp "$HERMETIC_ITEM" "$HERMETIC_OUT/$(cat "$HERMETIC_ITEM")"'
    """)
    ws.build()
    for name in ("folders", "files"):
        assert sorted(os.listdir(ws / "hermetic-out" / name)) == ["core", "ui"]


def test_a_program_that_holds_the_workspaces_path_gets_a_warning_but_its_debug_information_does_not(ws):
    ws.write("a.c", "#include <assert.h>\nchar *place = PLACE;\nint main(int n, char **v) { assert(n); }\n")
    ws.manifest("""
        [targets.t]
        inputs = ["a.c"]
        run = '''
        cc -g -DPLACE="\\"$PWD/data\\"" $PWD/a.c -o $HERMETIC_OUT/bound
        cc -g -DPLACE='"data"' $PWD/a.c -o $HERMETIC_OUT/free
        '''
    """)
    assert "warning: bound: the path /workspace is built into it" in ws.build().stderr


def test_an_older_result_that_comes_back_is_dated_after_the_one_that_it_replaces(ws):
    ws.manifest("[targets.t]\ninputs = ['in']\nrun = 'cp in $HERMETIC_OUT'")
    times = []
    for text in ("good", "bad", "good", "good"):
        ws.write("in", text)
        ws.build("-v")
        times.append((ws / "hermetic-out/t/in").stat().st_mtime_ns)
    assert times[0] < times[1] < times[2] == times[3]
