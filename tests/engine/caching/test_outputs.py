"""Outputs come back from the store as they were made, and agree with each other after an eviction."""

import os
from pathlib import Path

import pytest

from tests.engine.caching.projects import (
    assert_clean,
    cached,
    contents,
    define,
    files,
    objects,
    raw,
    rebuilt,
    remove,
    target,
)

VARIED = """
cd "$HERMETIC_OUT"
mkdir -p empty deep/er/empty; echo text >deep/file; : >nothing; ln deep/file twin
echo run >tool; chmod 700 tool; echo shy >shy; chmod 000 shy; mkdir shut; echo in >shut/in; chmod 000 shut
ln -s deep/file relative; ln -s gone dangling; ln -s /etc/passwd absolute; ln -s deep folder; ln -s loop loop
"""
RANDOM = "od -An -N16 -tx8 /dev/urandom"


def test_a_restored_tree_equals_the_fresh_one(ws):
    define(ws, t=raw(VARIED))
    ws.build()
    fresh = contents(ws / "hermetic-out/t")
    assert fresh["tool"] == ("-rwx------", b"run\n")
    assert fresh["shut/in"] == ("-rw-r--r--", b"in\n")
    assert fresh["deep/er/empty"][0] == "drwxr-xr-x"
    assert [fresh[name][1] for name in ("relative", "dangling")] == ["deep/file", "gone"]
    remove(ws / ".hermetic/build/cache")
    cached(ws)
    assert contents(ws / "hermetic-out/t") == fresh
    assert_clean(ws)


def test_modes_do_not_depend_on_the_umask_of_the_build_that_restores_them(ws):
    define(ws, t=raw(VARIED))
    ws.build(umask=0o077)
    fresh = contents(ws / "hermetic-out/t")
    remove(ws / ".hermetic/build/cache")
    cached(ws, umask=0o077)
    assert contents(ws / "hermetic-out/t") == fresh


def test_a_dependant_sees_a_restored_tree_as_it_saw_the_fresh_one(ws):
    describe = "cd $(hermetic need //a); find . -printf '%p %M %n %s %T@ %l\\n'"
    define(ws, a=raw(VARIED), t=target(describe))
    fresh = rebuilt(ws)
    remove(ws / ".hermetic/build/cache")
    define(ws, a=raw(VARIED), t=target(f"{describe}; true"))
    assert rebuilt(ws) == fresh


def _overwrite_unseen(file):
    before = file.stat()
    file.write_text("evil")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


def _append(file):
    with file.open("a") as opened:
        opened.write("more")


TAMPERINGS = {
    "append": _append,
    "overwrite with the same size and time": _overwrite_unseen,
    "delete": remove,
    "chmod": lambda file: file.chmod(0o755),
    "add a file": lambda file: file.with_name("extra").touch(),
    "swap for a link": lambda file: (remove(file), file.symlink_to("gone")),
    "remove the link": lambda file: remove(file.parent),
}


@pytest.mark.parametrize("how", TAMPERINGS)
def test_the_right_output_comes_back_after_an_edit_in_hermetic_out(ws, how):
    define(ws, t=target("printf good"))
    ws.build()
    TAMPERINGS[how](ws / "hermetic-out/t/out")
    cached(ws)
    assert contents(ws / "hermetic-out/t") == {"out": ("-rw-r--r--", b"good")}
    assert_clean(ws)


def test_an_edited_output_never_reaches_a_dependant(ws):
    define(ws, a=target("printf good"), t=target("cat $(hermetic need //a)/out"))
    ws.build("//a")
    _overwrite_unseen(ws / "hermetic-out/a/out")
    assert rebuilt(ws, "//t") == "good"


def test_an_edited_output_is_restored_though_only_its_dependant_is_asked_for(ws):
    define(ws, a=target("printf good"), t=target("wc -c <$(hermetic need //a)/out"))
    ws.build("//t")
    _append(ws / "hermetic-out/a/out")
    cached(ws, "//t")
    assert ws.output("a/out") == "good"
    assert_clean(ws)


def test_an_item_that_is_gone_leaves_the_union(ws):
    files(ws, {"a.c": "", "b.c": ""})
    define(ws, t=raw('touch "$HERMETIC_OUT/$HERMETIC_ITEM"', foreach="*.c"))
    ws.build()
    remove(ws / "a.c")
    ws.build()
    assert list(contents(ws / "hermetic-out/t")) == ["b.c"]


def evict(ws, result, name, what):
    store, folder = ws / ".hermetic", Path(result.target(name)["path"])
    if what == "record":
        doomed = [file for file in objects(store, "build/target") if f"target {name}\n" in file.read_text()]
    elif what == "manifest":
        doomed = [file for file in objects(store, "cas/tree") if file.name == folder.name]
    else:
        outputs = [file.read_bytes() for file in folder.iterdir()]
        doomed = [folder, *(file for file in objects(store, "cas/blob") if file.read_bytes() in outputs)]
    assert doomed
    for path in doomed:
        remove(path)


@pytest.mark.parametrize("what", ["bytes", "manifest", "record"])
@pytest.mark.parametrize("deps", [[], ["//a"]], ids=["needed", "declared"])
def test_a_copy_follows_a_random_original_that_was_evicted(ws, what, deps):
    define(ws, b=target("echo copy; cat $(hermetic need //a)/out", deps=deps), a=target(RANDOM))
    result, before = ws.build(), ws.output("a/out")
    evict(ws, result, "//a", what)
    ws.build()
    assert ws.output("a/out") != before
    assert ws.output("b/out") == "copy\n" + ws.output("a/out")
    cached(ws)


def test_a_copy_follows_an_original_that_another_build_had_to_make_again(ws):
    define(ws, a=target(RANDOM), b=target("echo copy; cat $(hermetic need //a)/out"))
    evict(ws, ws.build("//b"), "//a", "bytes")
    ws.build("//b")
    ws.build("//a")
    ws.build("//b")
    assert ws.output("b/out") == "copy\n" + ws.output("a/out")


def test_both_sides_of_a_diamond_agree_when_only_one_needed_the_evicted_bytes(ws):
    copy = "echo $HERMETIC_TARGET; cat $(hermetic need //a)/out"
    both = target("cat $(hermetic need //left)/out $(hermetic need //right)/out | grep -v //")
    define(ws, a=target(RANDOM), left=target(copy), right=target(copy), t=both)
    evict(ws, ws.build("//t"), "//a", "bytes")
    define(ws, a=target(RANDOM), left=target(copy), right=target(f"{copy}; true"), t=both)
    ws.build("//t")
    assert ws.output("t/out") == ws.output("a/out") * 2


def test_a_union_and_its_user_follow_a_random_item_that_was_evicted(ws):
    files(ws, {"a.c": "", "b.c": ""})
    items = raw(f'{RANDOM} >"$HERMETIC_OUT/$HERMETIC_ITEM"', foreach="*.c")
    define(ws, items=items, t=target("cat $(hermetic need //items)/*"))
    result = ws.build()
    evict(ws, result, "//items[a.c]", "bytes")
    remove(Path(result.target("//items")["path"]))
    assert "//items[b.c]" not in ws.build().ran
    assert ws.output("t/out") == ws.output("items/a.c") + ws.output("items/b.c")


def test_a_special_file_among_the_outputs_fails_the_run_by_name(ws):
    define(ws, t=raw('mkfifo "$HERMETIC_OUT/pipe"'))
    assert "pipe" in ws.build(code=1).target("//t")["error"]
