"""`query` and `--trace` give the same answers for a manifest, a makefile and a ninja file."""

import json
import os
from hashlib import blake2b

import pytest

BUILDS = {
    "hermetic.toml": """
[targets."a.o"]
inputs = ["a.c", "*.h"]
outputs = ["a.o"]
run = "cc -c a.c"
[targets."b.o"]
inputs = ["b.c", "*.h"]
outputs = ["b.o"]
run = "cc -c b.c"
[targets.app]
inputs = ["//a.o", "//b.o"]
outputs = ["app"]
run = "cc a.o b.o -o app"
""",
    "Makefile": "app: a.o b.o\n\tcc a.o b.o -o app\na.o: a.h\n",
    "build.ninja": """
rule cc
  command = cc -c $in
rule link
  command = cc $in -o $out
build a.o: cc a.c | a.h
build b.o: cc b.c
build app: link a.o b.o
""",
}


def reads(ws, name):
    files = ws.hermetic("query", "reads", name, "--json").report["files"]
    return {file["path"]: file["hash"] for file in files}


def users(ws, path, **options):
    names = ws.hermetic("query", "users", path, "--json", **options).report["targets"]
    return {name.removeprefix("//") for name in names}


@pytest.mark.parametrize("file", BUILDS)
def test_the_traces_tell_what_went_in_and_what_an_edit_rebuilds(ws, file):
    ws.write(file, BUILDS[file])
    ws.write("a.c", '#include <stdio.h>\n#include "a.h"\nint main(void) {}\n')
    ws.write("b.c", "int b;\n")
    ws.write("a.h", "int a;\n")
    ws.write("unread.h")
    assert "build it first" in ws.hermetic("query", "reads", "app", code=1).stderr
    ws.build("--trace", "trace.json")
    events = json.loads((ws / "trace.json").read_text())["traceEvents"]
    assert sorted(each["name"].removeprefix("//") for each in events) == ["a.o", "app", "b.o"]
    assert events[-1]["args"]["critical"] and all(each["dur"] > 0 for each in events)

    ws.write("a.h", "int edited;\n")
    files = reads(ws, "app")
    assert {path for path in files if not os.path.isabs(path)} == {"a.c", "a.h", "a.o", "b.c", "b.o"}
    assert files["a.h"] == blake2b(b"int a;\n", digest_size=32).hexdigest()
    assert "/usr/include/stdio.h" in files and "a.c" not in reads(ws, "b.o")
    assert users(ws, "a.h") == {"a.o", "app"}
    assert users(ws, "/usr/include/stdio.h") >= {"a.o", "app"}
    assert users(ws, "unread.h") == set()
    assert "other" in ws.hermetic("query", "reads", "other", code=2).stderr


def test_a_needed_target_a_granted_file_and_a_test_all_count(ws):
    ws.write("data/granted")
    ws.write("data/read")
    ws.manifest("""
        [targets.lib]
        inputs = ["data"]
        run = "cat data/read"
        [targets.check]
        test = true
        run = "hermetic need //lib; hermetic source data/granted"
        """)
    ws.hermetic("test")
    assert ws.hermetic("query", "reads", "check").stdout.startswith("data/granted\ndata/read\n/")
    assert users(ws, "granted", cwd="data") == {"check"}
    assert users(ws, "data") == users(ws, "hermetic.toml") == {"lib", "check"}


def test_a_run_with_arguments_does_not_speak_for_the_whole_test(ws):
    ws.write("one")
    ws.write("two")
    ws.manifest("[targets.t]\ntest = true\ninputs = ['one', 'two']\nrun = 'cat ${1:-one two}'")
    ws.hermetic("test", "--", "one")
    assert "may be short" in ws.hermetic("query", "users", "two").stderr
    ws.hermetic("test")
    ws.hermetic("test", "--", "one")
    ws.write("one", "edited")
    assert users(ws, "two") == {"t"}


def test_a_file_that_was_only_looked_at_is_listed_with_no_hash(ws):
    ws.write("sized")
    ws.manifest("[targets.t]\ninputs = ['*']\nrun = 'test ! -s sized; test ! -e missing'")
    ws.build()
    assert {path: digest for path, digest in reads(ws, "t").items() if path[0] != "/"} == {"sized": None}


def test_what_a_sub_make_reads_goes_into_the_goal_that_starts_it(ws):
    ws.write("Makefile", ".PHONY: all\nall:\n\t$(MAKE) -C sub\n")
    ws.write("sub/Makefile", "out: in\n\tcp in out\n")
    ws.write("sub/in")
    ws.build()
    assert "sub/in" in reads(ws, "all") and "sub/in" in reads(ws, "sub/out")
    assert users(ws, "sub/in") == {"sub/out"}
