"""No build loses a file that the user wrote, and the build folder ends up as its own tool would leave it."""

import os
import shutil
import stat
import subprocess

import pytest

from hermetic.checkout import links
from hermetic.checkout.files import Conflict, Files, output_of, with_folders
from hermetic.checkout.ledger import Ledger
from hermetic.probe import Probe
from hermetic.store import trees
from hermetic.store.trees import Entry
from tests.frontends.imported import audit, build, edit, ninja, run
from tests.manifests import profile
from tests.workspace import HERMETIC

MERGE = 'touch $2; while read key; do grep -q "^$key=" $2 || echo "$key=" >>$2; done <$1\n'


def mode(file):
    return stat.S_IMODE(file.stat().st_mode)


@pytest.mark.parametrize("folder", ["build", "."])
def test_a_file_that_a_step_updates_keeps_the_users_lines(ws, folder):
    def merged():
        return ws.build("-f", f"{folder}/build.ninja")

    ws.write("merge.sh", MERGE)
    ws.write("keys", "one\n")
    ts, sources = ws / "de.ts", f"{ws / 'merge.sh'} {ws / 'keys'}"
    ninja(ws, (f"{ts}: run {sources}", f"sh {sources} {ts}"), (f"qm: run {ts}", f"cp {ts} qm"), folder=folder)
    merged()
    ws.write("de.ts", "one=eins\n").chmod(0o640)
    ws.write("keys", "one\ntwo\n")
    assert merged().report["warnings"] == []
    assert ts.read_text() == (ws / folder / "qm").read_text() == "one=eins\ntwo=\n" and mode(ts) == 0o640
    assert merged().ran == set()
    shutil.rmtree(ws / ".hermetic")
    merged()
    ws.write("keys", "three\n")
    merged()
    assert ts.read_text() == "one=eins\ntwo=\nthree=\n"


def test_a_folder_in_which_git_tracks_files_is_not_taken_for_a_build_folder(ws):
    ws.write("keys", "one\n")
    ws.write("po/de", "mine\n")
    ninja(ws, ("de: run ../keys", "cat ../keys >>de"), folder="po")
    shutil.rmtree(ws / ".git")
    run("sh", "-c", "git init -q; git add po/de", cwd=ws.root)
    ws.build("-f", "po/build.ninja")
    assert (ws / "po/de").read_text() == "mine\none\n"


def test_updates_of_all_sorts_happen_once(ws):
    for name in ("log", "touched", "kept", "a.c"):
        ws.write(name, "mine  \n")
    ninja(
        ws,
        ("../log: run", "echo more >>../log"),
        ("../touched: run", "touch ../touched"),
        ("../kept: run", "test -f ../kept || echo default >../kept"),
        ("tidy: run ../a.c", "sed -i 's/ *$//' ../a.c; >tidy"),
        ("copy: run ../kept", "cp ../kept copy"),
    )
    assert build(ws).report["warnings"] == []
    assert build(ws).ran == set()
    texts = [(ws / name).read_text() for name in ("log", "touched", "kept", "build/copy", "a.c")]
    assert texts == ["mine  \nmore\n", "mine  \n", "mine  \n", "mine  \n", "mine\n"]


@pytest.mark.parametrize("writer", ["cp ../in ../gen", "cmp -s ../in ../gen || cp ../in ../gen"])
def test_an_edited_output_among_the_sources_stays_until_it_is_stale_and_is_then_kept(ws, writer):
    ws.write("in", "one")
    ninja(ws, ("../gen: run ../in", writer))
    build(ws)
    edit(ws, "gen", "edited")
    assert "was left alone" in build(ws).stderr and (ws / "gen").read_text() == "edited"
    edit(ws, "in", "two")
    assert "gen.~1~" in build(ws).stderr
    assert ((ws / "gen").read_text(), (ws / "gen.~1~").read_text()) == ("two", "edited")


@pytest.mark.parametrize("folder", ["build", "."])
def test_a_folder_that_ninja_built_audits_like_a_fresh_one_and_follows_edits(ws, folder):
    source, file = ws.write("in", "one\n"), f"{folder}/build.ninja"
    ninja(
        ws,
        (f"a: run {source}", f"cp {source} a; cp a a.side"),
        ("appended: run", "echo x >>appended; echo y >>appended.side"),
        ("linked: run", "mkdir made && ln -s a link && >linked"),
        (f"{ws / 'gen'}: run {source}", f"cp {source} {ws / 'gen.side'}; cp {source} {ws / 'gen'}"),
        folder=folder,
    )
    run("ninja", cwd=ws / folder)
    assert ws.build("-f", file).report["warnings"] == []
    shutil.rmtree(ws / ".hermetic")
    edit(ws, "in", "two\n")
    ws.audit("-f", file)
    texts = [(ws / folder / name).read_text() for name in ("a.side", "appended", "appended.side", "link")]
    assert texts == ["two\n", "x\n", "y\n", "two\n"]
    assert (ws / "gen").read_text() == (ws / "gen.side").read_text() == "two\n"
    assert not list(ws.root.glob("*~"))


def test_text_that_is_replaced_in_the_build_folder_is_archived(ws):
    ninja(ws, ("a: run", "echo made >a"))
    build(ws)
    edit(ws, "build/a", "edited")
    assert "replaced build/a" in build(ws).stderr and build(ws).report["warnings"] == []
    ws.hermetic("gc", "-f", "build/build.ninja", "--max-size", "0")
    assert (ws / ".hermetic/build/replaced/build/a.~1~").read_text() == "edited"


@pytest.mark.parametrize("how", ["named", "tracked"])
def test_a_side_file_that_became_a_source_is_neither_hidden_nor_removed(ws, how):
    run("git", "init", "-q", ws.root)
    head = (ws / ".git/HEAD").read_text()
    ninja(ws, ("stamp: run", "echo table >../table; >stamp"))
    build(ws)
    user = "user: run ../table" if how == "named" else "user: run"
    ninja(ws, ("stamp: run", ">stamp"), (user, "cp ../table user; echo user: ../table >d", "depfile = d"))
    ws.write(".git/HEAD", head)
    if how == "tracked":
        run("git", "add", "table", cwd=ws.root)
    build(ws)
    assert (ws / "table").read_text() == (ws / "build/user").read_text() == "table\n"


@pytest.mark.parametrize("first", ["hermetic", "ninja", "hermetic, whose store is deleted"])
def test_an_output_that_no_step_makes_any_more_is_no_source(ws, first):
    user = "user: run", "cp gen.h user && echo user: gen.h >d", "depfile = d"
    ninja(ws, ("gen.h: run", ">gen.h"))
    run("ninja", cwd=ws / "build") if first == "ninja" else build(ws)
    if "deleted" in first:
        shutil.rmtree(ws / ".hermetic")
    ninja(ws, user)
    assert "build/gen.h is hidden" in audit(ws, code=1).target("user")["error"]
    edit(ws, "build/gen.h", "now the generator writes it")
    audit(ws)


def test_private_modes_are_kept_and_the_umask_is_followed(ws):
    script = ">open; >tool; chmod +x tool; >group; chmod 640 group; umask 077; >key; mkdir safe"
    ninja(ws, ("open tool group key safe: run", script))
    names = ("open", "tool", "group", "key", "safe")
    build(ws, umask=0o002)
    assert [mode(ws / "build" / name) for name in names] == [0o664, 0o775, 0o660, 0o600, 0o700]
    for name in names[:-1]:
        (ws / "build" / name).unlink()
    shutil.rmtree(ws / ".hermetic/build/cache")
    result = build(ws, umask=0o027)
    assert [mode(ws / "build" / name) for name in names] == [0o640, 0o750, 0o640, 0o600, 0o700]
    assert result.ran == set() and os.stat(f"{result.target('open')['path']}/build/key").st_mode & 0o77 == 0


def test_only_a_tree_with_a_private_entry_has_the_new_version():
    blob = "0" * 64
    released = f"hermetic-tree 1\nfolder d\nexec d/f {blob} 3\n".encode()
    tree = {"d": Entry("folder"), "d/f": Entry("file", blob, 3, True)}
    assert trees.decode(released) == tree and trees.encode(tree) == released
    tree["d"] = Entry("folder", withheld=0o077)
    assert trees.encode(tree).startswith(b"hermetic-tree 2\n") and trees.decode(trees.encode(tree)) == tree
    assert trees.decode(released.replace(b"tree 1", b"tree 2")) is None


def test_ownership_is_checked_at_the_moment_of_writing(ws):
    def files(**options):
        return Files(Ledger(str(ws.root), str(ws / "../ledger"), probe), [], **options)

    def outputs(text, *paths):
        return with_folders({path: output_of("step", text) for path in paths})

    probe = Probe()
    assert files().update(outputs(b"old", "d/edited", "d/dropped", "d/ours")) == []
    assert probe.lstat(str(ws / "d/new")) is None
    for name in ("edited", "dropped", "new"):
        ws.write(f"d/{name}", "the user's")
    left = files().update(outputs(b"new", "d/edited", "d/new", "d/ours"), ["d/dropped"])
    assert left == ["d/edited", "d/new"]
    texts = {file.name: file.read_text() for file in (ws / "d").iterdir()}
    assert texts == dict.fromkeys(("edited", "dropped", "new"), "the user's") | {"ours": "new"}
    files(conflict=lambda path, output: Conflict.RENAME).update(outputs(b"new", "d/new"))
    assert (ws / "d/new.~1~").read_text() == "the user's"


def test_the_output_dir_knows_its_own_files_without_the_store(ws):
    def making(text):
        run = f"cd $HERMETIC_OUT; echo {text} >ours; echo {text} >theirs"
        ws.manifest(f"targets.a.run = '{run}'\n" + profile("p", out="out"))
        return ws.build()

    ws.write("out/theirs", "mine")
    making("one")
    shutil.rmtree(ws / ".hermetic")
    assert "out/theirs" in making("two").stderr
    assert ((ws / "out/ours").read_text(), (ws / "out/theirs").read_text()) == ("two\n", "mine")


def on_a_small_disk(ws, script):
    mounted = f'mount -t tmpfs -o size=2m none "$0" && cd "$0" && {script}'
    command = ["unshare", "-rm", "sh", "-c", mounted, ws.root, *HERMETIC, "build"]
    return subprocess.run(
        command, env=ws.env, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
    ).stdout


def test_a_full_project_disk_is_blamed_on_the_file_and_leaves_no_half_of_it(ws):
    ws.write("../build.ninja", "rule r\n  command = head -c 3M /dev/zero >$out\nbuild big: r\n")
    told = on_a_small_disk(ws, 'cp ../build.ninja .; "$@" --root . --store ../store; echo left: $(ls -A)')
    assert f"cannot write {ws / 'big'}: No space" in told and "left: build.ninja\n" in told


def test_a_build_that_a_full_store_stops_leaves_no_old_link(ws):
    ws.write("../m", "[targets.a]\ninputs = ['n']\nrun = 'head -c $(cat n) /dev/zero >$HERMETIC_OUT/o'\n")
    show = "echo links: $(ls hermetic-out)"
    told = on_a_small_disk(ws, f'cp ../m hermetic.toml; for n in 1 1500K; do echo $n >n; "$@"; {show}; done')
    assert [line for line in told.splitlines() if line.startswith("links")] == ["links: a", "links:"]


def test_clean_removes_only_what_hermetic_put_there(ws):
    ws.manifest("targets.a.run = 'true'")
    ws.build()
    ws.write("hermetic-out/notes")
    (ws / "hermetic-out/mine").symlink_to("notes")
    assert links.clean(str(ws.root), Probe()) == ["hermetic-out/mine", "hermetic-out/notes"]
    for name in ("mine", "notes"):
        (ws / "hermetic-out" / name).unlink()
    assert links.clean(str(ws.root), Probe()) == [] and not (ws / "hermetic-out").exists()


def test_a_file_system_without_links_gets_copies(ws, tmp_path):
    ws.manifest("[targets.a]\ninputs = ['n']\nrun = 'mkdir $HERMETIC_OUT/d; cp n $HERMETIC_OUT/d/$(cat n)'")
    (tmp_path / "share").mkdir()
    script = """
        bindfs --resolve-symlinks "$0" share; trap 'cd ..; umount -l share' EXIT; cd share
        ln -s n link 2>/dev/null || echo no links
        for n in one two; do echo $n >n; "$@" build; cat hermetic-out/a/d/*; done
        "$@" clean; ls
    """
    told = run("unshare", "-rm", "sh", "-ec", script, ws.root, *HERMETIC, cwd=tmp_path)
    assert told.splitlines() == ["no links", "one", "two", "hermetic.toml", "n"]


def test_an_output_that_is_the_users_link_is_updated_through_it(ws):
    ws.write("texts/de", "mine\n")
    ws.write("in", "one\n")
    (ws / "de").symlink_to("texts/de")
    ninja(ws, ("../de: run ../in", "cat ../in >>../de"))
    build(ws)
    assert build(ws).ran == set()
    ws.write("in", "two\n")
    build(ws)
    assert (ws / "de").is_symlink() and (ws / "texts/de").read_text() == "mine\none\ntwo\n"


def test_verify_does_not_show_a_step_the_side_file_that_was_just_placed(ws):
    ninja(ws, ("a: run", "echo x >>side; cp side a"))
    assert ws.verify("-f", "build/build.ninja").target("a")["verified"]


REFILL = "rm -rf gen; mkdir gen; for n in $(cat ../list); do mkdir gen/$n; echo $n >gen/$n/f; done"


def files_in(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


@pytest.mark.parametrize(
    ("first", "output"), [("ninja", "stamp"), ("ninja", "gen"), ("hermetic, whose store is lost", "stamp")]
)
def test_a_folder_that_a_step_fills_anew_loses_its_old_files(ws, first, output):
    ws.write("list", "a b")
    ninja(
        ws, (f"{output}: run ../list", f"{REFILL}; touch {output}"), (f"index: run {output}", "ls gen >index")
    )
    if first == "ninja":
        run("ninja", "-C", ws / "build")
    else:
        build(ws)
        shutil.rmtree(ws / ".hermetic")
    ws.write("list", "a")
    build(ws)
    assert files_in(ws / "build/gen") == ["a", "a/f"]
    assert (ws / "build/index").read_text() == "a\n"
    assert (ws / ".hermetic/build/replaced/build/gen/b/f.~1~").read_text() == "b\n"


def test_a_note_in_an_output_folder_stays(ws):
    ninja(ws, ("gen: run ../in", "mkdir -p gen; cp ../in gen/copy"))
    for text in "123":
        ws.write("in", text)
        build(ws)
        if text == "1":
            os.utime(ws.write("build/gen/note", "mine"), (1, 1))
    assert files_in(ws / "build/gen") == ["copy", "note"]


def test_a_side_file_that_a_later_step_moves_is_gone(ws):
    ninja(
        ws,
        ("a: run", "touch a a.tmp"),
        ("b: run a", "mv a.tmp b"),
        ("c: run b", "test ! -e a.tmp && touch c"),
    )
    for _ in range(2):
        build(ws)
        assert not (ws / "build/a.tmp").exists()
        (ws / "build/b").unlink()


def test_a_source_that_a_step_deletes_is_left_and_named(ws):
    ws.write("old.txt", "mine")
    ninja(ws, ("a: run", "rm ../old.txt; touch a"))
    assert "deleted old.txt" in build(ws).report["warnings"][0]
    assert (ws / "old.txt").read_text() == "mine"


def test_a_copy_of_a_private_file_is_private(ws):
    key = ws.write("key", "secret")
    ninja(ws, ("a: run ../key", "cp ../key a"), ("b: run a", "cp a b"))
    for wanted in (0o644, 0o600):
        key.chmod(wanted)
        build(ws)
        assert mode(ws / "build/a") == mode(ws / "build/b") == wanted
