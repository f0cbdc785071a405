"""What becomes of the project's own files when a slice writes in or beside its folder."""

import os
import shutil
import stat

from tests.build_files import edit, run
from tests.formats.alp.plans import plan, slice_of


def slices(ws, **scripts):
    """Write a plan whose slices run these scripts, each in build/NAME."""
    ws.write("plan.json", plan(*(slice_of(name, "sh", "-ec", text) for name, text in scripts.items())))


def build(ws, *args, **options):
    return ws.build("-f", "plan.json", *args, **options)


def mode(file):
    return stat.S_IMODE(file.stat().st_mode)


def test_a_file_that_a_slice_updates_keeps_the_users_lines_and_mode(ws):
    ws.write("key", "one\n")
    ws.write("lock", "mine\n").chmod(0o640)
    slices(ws, a="cat ../../key >>../../lock")
    assert build(ws).report["warnings"] == []
    assert build(ws).ran == set()
    ws.write("key", "two\n")
    build(ws)
    assert ((ws / "lock").read_text(), mode(ws / "lock")) == ("mine\none\ntwo\n", 0o640)


def test_an_old_product_that_a_slice_adds_to_is_made_afresh(ws):
    slices(ws, a="echo x >>../../side")
    edit(ws, "side", "x\n")
    build(ws)
    assert (ws / "side").read_text() == "x\n"


def test_a_slice_that_goes_by_times_follows_an_edit(ws):
    os.utime(ws.write("copy", "old"), (1, 1))
    ws.write("source", "new")
    slices(ws, a="if [ ../../source -nt ../../copy ]; then echo stale; else echo fresh; fi >verdict")
    build(ws)
    assert (ws / "build/a/verdict").read_text() == "stale\n"
    ws.write("source", "NEW")
    assert build(ws).ran == {"a"}


def test_an_edited_output_is_archived_and_a_program_is_not(ws):
    slices(ws, a="echo made >text; echo made >program")
    build(ws)
    ws.write("build/a/text", "edited")
    shutil.copy("/bin/true", ws / "build/a/program")
    assert "replaced build/a/text," in build(ws).stderr and build(ws).report["warnings"] == []
    ws.hermetic("gc", "-f", "plan.json", "--max-size", "0")
    archive = ws / ".hermetic/build/replaced/build/a"
    assert {file.name: file.read_text() for file in archive.iterdir()} == {"text.~1~": "edited"}
    assert (ws / "build/a/program").read_text() == "made\n"


def test_a_tracked_file_that_a_slice_overwrites_is_left(ws):
    ws.write("source", "mine")
    run("sh", "-c", "git init -q; git add source", cwd=ws.root)
    slices(ws, a="echo theirs >../../source")
    assert "was left alone" in build(ws).stderr and (ws / "source").read_text() == "mine"


def test_a_source_that_a_slice_deletes_is_left_and_named(ws):
    ws.write("old.txt", "mine")
    slices(ws, a="rm ../../old.txt")
    assert "deleted old.txt" in build(ws).report["warnings"][0]
    assert (ws / "old.txt").read_text() == "mine"


def test_a_side_file_is_hidden_from_later_builds_and_a_failure_says_so(ws):
    slices(ws, a="echo x >../../side")
    build(ws)
    slices(ws, a="echo x >../../side", b="cat ../../side")
    result = build(ws, code=3)
    assert "side is hidden" in result.target("b")["error"]
    assert result.violations == {("b", "missing-edge", "side")}


def test_a_slice_that_an_audit_needed_is_put_in_place_too(ws):
    slices(ws, a="echo x >made", b="cp ../a/made copy")
    ws.audit("-f", "plan.json", "b", code=3)
    assert (ws / "build/a/made").read_text() == (ws / "build/b/copy").read_text() == "x\n"


def test_verify_does_not_show_a_slice_the_side_file_that_was_just_placed(ws):
    slices(ws, a="echo x >>../../side; cp ../../side out")
    assert ws.verify("-f", "plan.json").target("a")["verified"]


def test_private_modes_are_kept_and_the_umask_is_followed(ws):
    ws.write("secret").chmod(0o600)
    slices(ws, a=">open; >tool; chmod +x tool; cp ../../secret copy; umask 077; mkdir safe")
    build(ws, umask=0o002)
    modes = [mode(ws / "build/a" / name) for name in ("open", "tool", "copy", "safe")]
    assert modes == [0o664, 0o775, 0o600, 0o700]


def test_pythons_cache_is_kept_only_in_the_slices_own_folder(ws):
    slices(ws, a="for top in . ../..; do mkdir $top/__pycache__; >$top/__pycache__/m.pyc; done")
    build(ws)
    assert (ws / "build/a/__pycache__/m.pyc").exists() and not (ws / "__pycache__").exists()


def test_the_slice_named_test_is_what_the_test_command_builds(ws):
    slices(ws, a="true", check="true", test="true")
    assert ws.hermetic("test", "--json", "-f", "plan.json").statuses == {"test": "ran"}
