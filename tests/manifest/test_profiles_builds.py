import os
import shutil

from tests.manifests import module, profile

OUT = profile("p", out="out")


def files(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*"))


def making(ws, **scripts):
    targets = (f"[targets.{name}]\nrun = 'cd $HERMETIC_OUT; {script}'\n" for name, script in scripts.items())
    ws.manifest("".join(targets) + OUT)


def test_a_modules_recipe_works_in_its_own_folder(ws):
    ws.write("lib/a.txt", "item\n")
    ws.write("lib/more/b.md", "globbed\n")
    ws.write("top.txt", "above\n")
    ws.write("vendor/x.a", "linked\n")
    read = "$HERMETIC_ITEM $(hermetic glob 'more/*') ../top.txt $(hermetic config-get link-objects)"
    run = f'run = "exec >$HERMETIC_OUT/o; pwd; cat {read}"'
    module(ws, "lib", f'[targets.t]\nforeach = "*.txt"\ninputs = ["../top.txt"]\n{run}')
    ws.manifest('modules = ["lib"]\n' + profile("p", 'link-objects = ["vendor/x.a"]'))
    ws.build()
    assert ws.output("lib.t/o") == "/workspace/lib\nitem\nglobbed\nabove\nlinked\n"
    ws.write("vendor/x.a", "changed\n")
    assert "//lib:t" in ws.build().ran


def test_caching_off_runs_every_time(ws):
    ws.manifest('caching = false\ntargets.a.run = "true"')
    assert ws.build().ran == ws.build().ran == {"//a"}


def test_only_the_requested_outputs_are_copied_and_as_they_are(ws):
    making(ws, a="mkdir -p d/empty; echo a >d/x; chmod +x d/x; ln -s nowhere link", b="echo b >y")
    ws.build("a")
    assert files(ws / "out") == ["d", "d/empty", "d/x", "link"]
    assert os.access(ws / "out/d/x", os.X_OK)
    assert os.readlink(ws / "out/link") == "nowhere"


def test_an_alias_copies_what_it_stands_for_also_from_a_pruned_store(ws):
    ws.manifest("targets.all.deps = ['a']\ntargets.a.run = 'echo a >$HERMETIC_OUT/x'\n" + OUT)
    ws.build("all")
    shutil.rmtree(ws / "out")
    shutil.rmtree(ws / ".hermetic/build/cache")
    assert ws.build("all").ran == set()
    assert (ws / "out/x").read_text() == "a\n"


def test_a_copy_that_was_edited_stays_and_one_that_was_deleted_comes_back(ws):
    making(ws, a="echo a >x; echo a >y")
    ws.build()
    ws.build()
    ws.write("out/x", "b\n")
    assert ws.output("a/x") == "a\n"
    result = ws.build()
    assert result.ran == set() and "out/x is not as hermetic left it" in result.stderr
    assert (ws / "out/x").read_text() == "b\n"
    (ws / "out/y").unlink()
    assert ws.build().ran == set()
    assert (ws / "out/y").read_text() == "a\n"


def test_a_copy_that_is_no_longer_made_goes_but_the_users_files_stay(ws):
    making(ws, a="mkdir d e; touch d/old edited e/f swap", b="touch other")
    ws.build()
    ws.write("out/edited", "mine")
    ws.write("out/notes")
    making(ws, a="mkdir swap; touch new e swap/in", b="touch other")
    ws.build("a")
    assert files(ws / "out") == ["e", "edited", "new", "notes", "other", "swap", "swap/in"]


def test_of_two_different_outputs_with_one_name_the_first_is_kept_with_a_warning(ws):
    making(ws, a=f"ln -s {ws.root} x", b="mkdir x; touch x/escaped")
    assert "//a and //b both produce x" in ws.build().stderr
    assert (ws / "out/x").is_symlink()
    assert not (ws / "escaped").exists()


def test_no_link_is_followed_into_or_within_the_output_dir(ws, tmp_path):
    elsewhere = tmp_path / "elsewhere"
    elsewhere.mkdir()
    making(ws, a="mkdir d; touch d/x")
    os.symlink(elsewhere, ws / "out")
    assert "a file or a link stands in the place" in ws.build(code=1).stderr
    (ws / "out").unlink()
    (ws / "out").mkdir()
    os.symlink(elsewhere, ws / "out/d")
    ws.build(code=1)
    assert files(elsewhere) == []


def test_copies_do_not_disturb_a_recipe_that_sees_everything(ws):
    ws.manifest(
        "[targets.a]\ninputs = ['.']\nrun = 'find . >$HERMETIC_OUT/x'\n" + profile("p") + profile("q")
    )
    ws.build()
    assert ws.build("-p", "q").ran == ws.build().ran == set()
    assert files(ws / "out") == ["p", "p/x", "q", "q/x"]
