"""Damage is noticed, costs at most a rebuild, and is repaired."""

import os

import pytest

from tests.engine.caching.projects import (
    assert_clean,
    cached,
    contents,
    define,
    objects,
    printed,
    remove,
    target,
)
from tests.store.sample import write_sample

KINDS = ("cas/blob", "cas/tree", "build/trace", "build/target", "build/cache")


def files_of(ws, kind):
    found = [file for file in sorted((ws / ".hermetic" / kind).rglob("*")) if file.is_file()]
    assert found
    return found


def truncate(file):
    os.truncate(file, file.stat().st_size // 2)


def flip(file):
    """Keeps the size and the time."""
    before, data = file.stat(), file.read_bytes()
    file.write_bytes(data[:-2] + bytes([data[-2] ^ 1]) + data[-1:])
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))


@pytest.mark.parametrize("kind", KINDS)
def test_a_build_repairs_truncated_objects(ws, kind):
    expected = write_sample(ws)
    ws.build("-j1")
    for file in files_of(ws, kind):
        truncate(file)
    assert "a log line" in ws.build("-j1").stderr
    assert ws.output("t/out") == expected
    cached(ws)
    assert_clean(ws)


@pytest.mark.parametrize("damage", [truncate, flip])
def test_a_damaged_blob_is_never_restored_as_an_output(ws, damage):
    define(ws, t=target("echo the right bytes"))
    ws.build()
    remove(ws / ".hermetic/build/cache")
    damage(*files_of(ws, "cas/blob"))
    assert ws.build().ran == {"//t"}
    assert ws.output("t/out") == "the right bytes\n"
    assert_clean(ws)


@pytest.mark.parametrize("kind", KINDS)
def test_fsck_names_each_damaged_object_and_repairs_only_when_asked(ws, kind):
    expected = write_sample(ws)
    ws.build()
    for file in files_of(ws, kind):
        flip(file)
    before = contents(ws / ".hermetic")
    said = ws.hermetic("fsck", code=1).stdout
    assert all(str(path) in said for path in objects(ws / ".hermetic", kind))
    assert contents(ws / ".hermetic") == before
    ws.hermetic("fsck", "--repair")
    assert_clean(ws)
    assert printed(ws) == expected


@pytest.mark.parametrize("kind", ["cas/blob", "build/cache"])
def test_repair_restores_an_output_from_its_other_copy(ws, kind):
    define(ws, t=target("echo good"))
    ws.build()
    flip(*files_of(ws, kind))
    ws.hermetic("fsck", "--repair")
    assert [file.read_text() for file in files_of(ws, kind)] == ["good\n"]


@pytest.mark.parametrize("kind", KINDS)
def test_an_object_of_the_wrong_file_type_is_repaired(ws, kind):
    expected = write_sample(ws)
    ws.build()
    for path in objects(ws / ".hermetic", kind):
        was_folder = path.is_dir()
        remove(path)
        (path.touch if was_folder else path.mkdir)()
    ws.hermetic("fsck", code=1)
    ws.hermetic("fsck", "--repair")
    assert printed(ws) == expected
    assert_clean(ws)


@pytest.mark.parametrize("pattern", ["*", "cas", "build", "memo", "VERSION", "*lock"])
def test_any_part_of_the_store_may_be_deleted(ws, pattern):
    expected = write_sample(ws)
    ws.build()
    for path in (ws / ".hermetic").glob(pattern):
        if not path.name.startswith("."):  # as a shell would
            remove(path)
    assert printed(ws) == expected
    assert_clean(ws)


def test_damaged_memos_cost_no_run(ws):
    write_sample(ws)
    ws.build()
    for file in files_of(ws, "memo"):
        flip(file)
    cached(ws)


def test_a_folder_of_the_users_is_not_taken_for_a_store(ws):
    define(ws, t=target("true"))
    ws.write("mine/build/tmp/work", "precious")
    before = contents(ws / "mine")
    for command in (["build"], ["gc"], ["fsck", "--repair"]):
        assert "not a store" in ws.hermetic(*command, "--store", "mine", code=2).stderr
    assert contents(ws / "mine") == before


@pytest.mark.parametrize(
    "places", [["cas/blob/*", "cas/tree", "build/cache/*", "memo"], ["build"]], ids=" ".join
)
def test_repair_mends_a_store_whose_folders_were_replaced_by_files(ws, places):
    expected = write_sample(ws)
    ws.build()
    replaced = [folder for place in places for folder in (ws / ".hermetic").glob(place)]
    for folder in replaced:
        remove(folder)
        folder.write_text("in the way")
    said = ws.hermetic("fsck", code=1).stdout
    assert all(f"{folder}: it should be a folder" in said for folder in replaced)
    ws.hermetic("fsck", "--repair")
    assert_clean(ws)
    ws.build()
    assert ws.output("t/out") == expected
