"""No build loses a file that the user wrote."""

import shutil
import subprocess

from hermetic.checkout import links
from hermetic.checkout.files import Conflict, Files, output_of, with_folders
from hermetic.checkout.ledger import Ledger
from hermetic.probe import Probe
from hermetic.store import trees
from hermetic.store.trees import Entry
from tests.build_files import run
from tests.formats.alp.plans import plan, slice_of
from tests.manifests import profile
from tests.workspace import HERMETIC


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
    archiving = files(conflict=lambda path, output: Conflict.ARCHIVE, archive=str(ws / "../archive"))
    assert archiving.update(outputs(b"new", "d/new")) == []
    assert ((ws / "d/new").read_text(), (ws / "../archive/d/new.~1~").read_text()) == ("new", "the user's")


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
    ws.write("../plan.json", plan(slice_of("a", "sh", "-c", "head -c 3M /dev/zero >big")))
    told = on_a_small_disk(
        ws, 'cp ../plan.json .; "$@" -f plan.json --store ../store; echo left: $(ls -A build/a)'
    )
    assert f"cannot write {ws / 'build/a/big'}: No space" in told and "left:\n" in told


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
