"""A change to anything that a run observed in the workspace reruns it, and no other change does."""

import os
import shutil
import subprocess

import pytest

from tests.engine.caching.projects import cached, define, files, link, printed, raw, rebuilt, remove, target


def test_a_header_that_newly_shadows_another_rebuilds(ws):
    files(ws, {"m.c": "#include <v.h>\nV\n", "b/v.h": "#define V from_b\n", "a/other.h": ""})
    define(ws, t=target("cc -E -P -Ia -Ib m.c", "m.c", "a", "b"))
    assert rebuilt(ws).strip() == "from_b"
    ws.write("a/v.h", "#define V from_a\n")
    assert ws.build().target("//t")["reasons"] == ["a/v.h was created"]
    assert ws.output("t/out").strip() == "from_a"


def test_an_include_folder_that_comes_into_being_rebuilds(ws):
    files(ws, {"m.c": "#include <v.h>\nV\n", "b/v.h": "#define V from_b\n"})
    define(ws, t=target("cc -E -P -Ia/deep -Ib m.c", "m.c", "**/*.h"))
    assert rebuilt(ws).strip() == "from_b"
    ws.write("a/deep/v.h", "#define V from_a\n")
    assert rebuilt(ws).strip() == "from_a"


def test_a_branch_on_existence_follows_creation_and_deletion(ws):
    define(ws, t=target("if [ -e opt.h ]; then echo with; else echo without; fi", "*.h"))
    assert rebuilt(ws) == "without\n"
    ws.write("opt.h")
    assert rebuilt(ws) == "with\n"
    remove(ws / "opt.h")
    assert printed(ws) == "without\n"


def test_a_branch_on_kind_follows_a_file_that_becomes_a_folder_or_a_link(ws):
    ws.write("x")
    define(ws, t=target("find . -name x -printf %y", "x"))
    assert rebuilt(ws) == "f"
    remove(ws / "x")
    (ws / "x").mkdir()
    assert rebuilt(ws) == "d"
    remove(ws / "x")
    link(ws / "x", "gone")
    assert rebuilt(ws) == "l"


def test_a_size_that_was_asked_for_is_a_dependency(ws):
    ws.write("x")
    define(ws, t=target("[ -s x ] && echo full || echo empty", "x"))
    assert rebuilt(ws) == "empty\n"
    ws.write("x", "1")
    assert rebuilt(ws) == "full\n"


@pytest.mark.parametrize("command", ["cat in*.txt", "cat $(hermetic glob 'in*.txt')"])
def test_a_pattern_follows_its_matches(ws, command):
    ws.write("in1.txt", "1")
    define(ws, t=target(command, "*.txt"))
    assert rebuilt(ws) == "1"
    ws.write("in2.txt", "2")
    assert rebuilt(ws) == "12"
    (ws / "in2.txt").rename(ws / "in0.txt")
    assert rebuilt(ws) == "21"
    remove(ws / "in1.txt")
    assert rebuilt(ws) == "2"


def test_a_folder_joins_a_listing_with_its_first_declared_file(ws):
    files(ws, {"a.c": "", "sub/deep/notes": ""})
    define(ws, t=target("ls", "**/*.c"))
    assert rebuilt(ws) == "a.c\n"
    ws.write("sub/deep/b.c")
    assert rebuilt(ws) == "a.c\nsub\n"


def test_making_an_archived_input_executable_rebuilds(ws):
    file = ws.write("tool", "text")
    define(ws, t=target("tar -cf - tool | tar -tvf - | cut -c1-10", "tool"))
    assert rebuilt(ws) == "-rw-r--r--\n"
    file.chmod(0o755)
    assert ws.build().target("//t")["reasons"] == ["the executable bit of tool changed"]
    assert ws.output("t/out") == "-rwxr-xr-x\n"


def test_an_input_overwritten_with_the_same_size_and_time_rebuilds(ws):
    file = ws.write("in", "AAAA")
    define(ws, t=target("cat in", "in"))
    assert rebuilt(ws) == "AAAA"
    cached(ws)
    before = file.stat()
    file.write_text("BBBB")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert rebuilt(ws) == "BBBB"


def test_swapping_two_folders_rebuilds_though_no_file_was_touched(ws):
    files(ws, {"live/in": "A", "spare/in": "B"})
    define(ws, t=target("cat live/in", "live"))
    assert rebuilt(ws) == "A"
    (ws / "live").rename(ws / "old")
    (ws / "spare").rename(ws / "live")
    assert rebuilt(ws) == "B"


def test_an_edit_through_a_hard_link_outside_the_workspace_rebuilds(ws, tmp_path):
    os.link(ws.write("in", "A"), tmp_path / "alias")
    define(ws, t=target("cat in", "in"))
    assert rebuilt(ws) == "A"
    (tmp_path / "alias").write_text("B")
    assert rebuilt(ws) == "B"


@pytest.mark.parametrize("command", ["cat current", 'cat "$(hermetic source current)"'])
def test_a_link_follows_both_its_target_and_what_that_holds(ws, command):
    files(ws, {"one": "1", "two": "2"})
    link(ws / "current", "one")
    define(ws, t=target(command, *([] if "source" in command else ["current", "one", "two"])))
    assert rebuilt(ws) == "1"
    ws.write("one", "I")
    assert rebuilt(ws) == "I"
    link(ws / "current", "two")
    assert rebuilt(ws) == "2"


def test_a_retargeted_link_to_a_folder_rebuilds(ws):
    files(ws, {"v1/in": "1", "v2/in": "2"})
    link(ws / "current", "v1")
    define(ws, t=target("cat current/in", "current", "v*"))
    assert rebuilt(ws) == "1"
    link(ws / "current", "v2")
    assert rebuilt(ws) == "2"


def test_a_dangling_link_that_comes_to_lead_somewhere_rebuilds(ws):
    link(ws / "current", "later")
    define(ws, t=target("cat current || echo dangling", "current", "later"))
    assert rebuilt(ws) == "dangling\n"
    ws.write("later", "here")
    assert rebuilt(ws) == "here"


READERS = {
    "a static binary": 'int main() { char c; read(open("in", 0), &c, 1); write(1, &c, 1); }',
    "a mapping": 'int main() { write(1, mmap(0, 1, PROT_READ, MAP_SHARED, open("in", 0), 0), 1); }',
}


@pytest.mark.parametrize("reader", READERS)
def test_a_read_is_tracked_however_it_is_made(ws, reader):
    source = "".join(f"#include <{name}.h>\n" for name in ("fcntl", "sys/mman", "unistd")) + READERS[reader]
    subprocess.run(["cc", "-static", "-xc", "-", "-o", ws / "reader"], input=source.encode(), check=True)
    ws.write("in", "A")
    define(ws, t=target("./reader", "reader", "in"))
    assert rebuilt(ws) == "A"
    ws.write("in", "B")
    assert rebuilt(ws) == "B"


@pytest.mark.parametrize(
    "step", ["echo >>in; cat in", "mv in x; cat x", "ln in x; cat x", "chmod +x in; cat in"]
)
def test_an_input_that_the_run_alters_before_reading_is_still_a_dependency(ws, step):
    ws.write("in", "A")
    define(ws, t=target(step, "in"))
    assert rebuilt(ws).strip() == "A"
    ws.write("in", "B")
    assert rebuilt(ws).strip() == "B"


def test_every_item_depends_on_the_header_that_they_all_read(ws):
    files(ws, {"shared.h": "A", **{f"{n}.c": "" for n in range(6)}})
    define(ws, t=raw('cat shared.h >"$HERMETIC_OUT/$HERMETIC_ITEM"', "*.h", foreach="*.c"))
    ws.build()
    ws.write("shared.h", "B")
    ws.build()
    assert [ws.output(f"t/{n}.c") for n in range(6)] == ["B"] * 6


def test_an_edit_to_a_script_that_the_recipe_sources_rebuilds(ws):
    ws.write("recipe", '#!/bin/sh\n. ./common\necho "$word" >"$HERMETIC_OUT/out"\n', executable=True)
    ws.write("common", "word=one")
    define(ws, t={"recipe": "recipe", "inputs": ["common"]})
    assert rebuilt(ws) == "one\n"
    ws.write("common", "word=two")
    assert rebuilt(ws) == "two\n"


def test_a_variable_is_unset_unless_passed_and_then_a_change_rebuilds(ws):
    define(ws, t=target('echo "${MODE-unset}"'))
    assert rebuilt(ws, env={"MODE": "a"}) == "unset\n"
    cached(ws, env={"MODE": "b"})
    define(ws, t=target('echo "${MODE-unset}"', pass_env=["MODE"]))
    assert rebuilt(ws, env={"MODE": "a"}) == "a\n"
    assert ws.build(env={"MODE": "b"}).target("//t")["reasons"] == ["environment variable MODE changed"]
    assert ws.output("t/out") == "b\n"
    assert rebuilt(ws, env={"MODE": ""}) == "\n"
    assert rebuilt(ws) == "unset\n"


def test_the_value_of_a_passed_variable_is_not_stored(ws):
    define(ws, t=target('echo "${#TOKEN}"', pass_env=["TOKEN"]))
    assert rebuilt(ws, env={"TOKEN": "very-secret"}) == "11\n"
    stored = [file.read_bytes() for file in (ws / ".hermetic").rglob("*") if file.is_file()]
    assert stored and not any(b"very-secret" in data for data in stored)


def test_a_declared_file_that_was_never_looked_at_is_no_dependency(ws):
    files(ws, {"used.h": "1", "unused.h": "2"})
    define(ws, t=target("cat used.h", "*.h"))
    rebuilt(ws)
    files(ws, {"unused.h": "longer", "new.h": ""})
    cached(ws)
    remove(ws / "unused.h")
    cached(ws)


@pytest.mark.parametrize("mode", ["enforce", "record"])
def test_listing_past_an_unread_file_makes_it_neither_dependency_nor_violation(ws, mode):
    files(ws, {"d/declared": "1", "d/undeclared": "2"})
    define(ws, t=target("ls . d; find .; find . -type f; echo d/*", "d/declared"))
    assert not ws.build("--mode", mode).violations
    files(ws, {"d/declared": "longer", "d/undeclared": "longer"})
    assert not cached(ws, "--mode", mode).violations


def test_new_times_and_permissions_that_a_run_cannot_see_rebuild_nothing(ws):
    file = ws.write("in", "A")
    define(ws, t=target("ls -l in; cat in", "in"))
    rebuilt(ws)
    os.utime(file, (1, 1))
    file.chmod(0o600)
    cached(ws)


def test_a_copied_checkout_hits_and_then_follows_its_own_files(ws, tmp_path):
    ws.write("in", "A")
    define(ws, t=target("cat in", "in"))
    rebuilt(ws)
    copy = type(ws)(shutil.copytree(ws.root, tmp_path / "copy", symlinks=True))
    cached(copy)
    copy.write("in", "B")
    assert rebuilt(copy) == "B"
    assert printed(ws) == "A"


def test_explain_names_the_one_input_in_a_hundred_that_changed(ws):
    files(ws, {f"src/{number}.txt": "same" for number in range(100)})
    define(ws, t=target("cat src/*", "src"))
    rebuilt(ws)
    ws.write("src/57.txt", "SAME")
    assert ws.hermetic("explain", "//t").stdout.splitlines()[1:] == ["  src/57.txt changed"]
    assert ws.build().target("//t")["reasons"] == ["src/57.txt changed"]
    assert ws.hermetic("explain", "//t").stdout.splitlines()[1:] == ["  src/57.txt changed"]


def test_a_repeated_command_line_follows_the_link_that_names_its_project(ws):
    ws.env["HERMETIC_STORE"] = str(ws / "store")
    for name in ("one", "two"):
        define(type(ws)(ws / name), t=target(f"printf {name}"))
        link(ws / "current", name)
        for _ in range(3):
            ws.build("-C", "current")
            assert (ws / "current/hermetic-out/t/out").read_text() == name
