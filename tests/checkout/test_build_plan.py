import json
import os
import shutil

import pytest

from tests.manifests import HERE, OTHER_ARCH, module, profile

PLAN = "build/debug/build.plan.json"


def plan(ws):
    return json.loads((ws / PLAN).read_text())


def making(ws, script, more=""):
    ws.manifest(f"name = 'app'\n[targets.a]\nrun = 'cd $HERMETIC_OUT; {script}'\n{more}")


def test_the_plan_lists_each_modules_real_objects_and_is_the_same_from_the_cache(ws):
    ws.write("lib/u.c", "int u;\n")
    compiling = "[targets.obj]\nforeach = '*.c'\nrun = 'cc -c $HERMETIC_ITEM -o $HERMETIC_OUT/u.o'"
    module(ws, "lib", f"name = 'util'\nversion = '0.2'\n{compiling}")
    ws.manifest("name = 'app'\nmodules = ['lib']\ntargets.app.run = 'hermetic need //lib:obj'")
    ws.build("--verbose", "app")
    assert plan(ws) == {
        "schema": "build.plan/v1",
        "targetDir": str(ws / "build"),
        "targets": [str(HERE)],
        "packages": [
            {"key": "main", "name": "app", "version": "", "root": ".", "hasObjects": False},
            {"key": "lib", "name": "util", "version": "0.2", "root": "./lib", "hasObjects": True},
        ],
        "objIndex": ["build/obj/util/index.json"],
        "objects": ["build/obj/util/u.o"],
    }
    assert (ws / "build/obj/util/u.o").read_bytes() == (ws / "hermetic-out/lib.obj/u.o").read_bytes()
    (entry,) = json.loads((ws / "build/obj/util/index.json").read_text())["objects"]
    assert (entry["path"], entry["target"]) == ("build/obj/util/u.o", "//lib:obj[lib/u.c]")

    first = (ws / PLAN).read_bytes()
    ws.build("--verbose", "app")
    shutil.rmtree(ws / "build")
    assert ws.build("--verbose", "app").ran == set()
    assert (ws / PLAN).read_bytes() == first


def test_only_verbose_writes_it_and_empty_keys_are_left_out(ws):
    making(ws, "touch x")
    ws.build()
    ws.build("--verbose", "--plan")
    assert not (ws / "build").exists()
    ws.build("--verbose")
    assert list(plan(ws)) == ["schema", "targetDir", "targets", "packages"]


def test_a_profile_for_another_platform_also_lists_its_objects_by_platform(ws):
    making(ws, "touch x.o", profile("cross", arch=OTHER_ARCH))
    ws.build("--verbose", "-p", "cross")
    platform = f"linux/{OTHER_ARCH}"
    assert plan(ws)["targets"] == [platform]
    assert plan(ws)["objectsByEnv"] == {platform: [f"build/{platform}/obj/app/x.o"]}
    assert (ws / plan(ws)["objIndexByEnv"][platform][0]).is_file()


@pytest.mark.parametrize("others", [[], ["build/script.sh"]])
def test_writing_it_does_not_make_the_next_build_miss(ws, others):
    for path in others:
        ws.write(path)
    ws.manifest("[targets.a]\ninputs = ['.']\nrun = 'find . >$HERMETIC_OUT/x.o'")
    ws.build("--verbose")
    assert ws.build("--verbose").ran == ws.build().ran == set()
    assert [line[2:] for line in ws.output("a/x.o").split() if "build/" in line] == others


def test_objects_of_one_name_are_all_kept_and_old_ones_go(ws):
    making(ws, "mkdir x y; echo 1 >x/u.o; echo 2 >y/u.o")
    ws.build("--verbose")
    assert [(ws / path).read_text() for path in plan(ws)["objects"]] == ["1\n", "2\n"]
    making(ws, "touch v.o")
    ws.build("--verbose")
    assert sorted(os.listdir(ws / "build/obj/app")) == ["index.json", "v.o"]


def test_a_modules_name_cannot_lead_out_of_the_build_folder(ws):
    ws.manifest("name = '../../x'\ntargets.a.run = 'touch $HERMETIC_OUT/u.o'")
    ws.build("--verbose")
    assert plan(ws)["objects"] == ["build/obj/_._.._x/u.o"]


def test_a_file_of_the_users_is_neither_overwritten_nor_removed(ws):
    making(ws, "touch u.o")
    mine, source = ws.write("build/obj/app/u.o", "mine"), ws.write("keep.o", "mine")
    ws.write(PLAN, json.dumps({"objects": ["keep.o", "build/obj/../../keep.o"]}))
    assert "hermetic did not write this" in ws.build("--verbose").stderr
    assert mine.read_text() == "mine"
    mine.unlink()
    ws.build("--verbose")
    assert (plan(ws)["objects"], source.read_text()) == (["build/obj/app/u.o"], "mine")


def test_an_imported_build_is_one_package(ws):
    ws.write("build.ninja", "rule make\n  command = echo x >$out\nbuild u.o: make\n")
    ws.build("--verbose", "-f", "build.ninja")
    assert plan(ws)["objects"] == ["build/obj/project/u.o"]
    assert ws.build("--verbose", "-f", "build.ninja").ran == set()
