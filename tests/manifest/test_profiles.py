import os

import pytest

from hermetic.errors import FileError
from hermetic.manifest import chai
from hermetic.probe import Probe
from hermetic.source import Source
from tests.manifests import HERE, OTHER_ARCH, load, module, profile, refusal

WITH_LIB = 'modules = ["lib"]\n'
NO_ELISION = "enable-profile-elision = false\n"
DEFAULT, BASE_ONLY = "default = true", "base-only = true"
TARGET = '[targets."//t"]\nrun = ""\n'


def base(ws, *profiles, asked=None):
    return load(ws, "".join(profiles), profile=asked).modules[0].profile["name"]


def of_lib(ws, *own, root=None, asked=None):
    module(ws, "lib", "".join(own))
    return load(ws, WITH_LIB + (profile("base") if root is None else root), profile=asked).modules[1].profile


def test_the_named_profile_is_the_base_whatever_it_targets(ws):
    assert base(ws, profile("a", DEFAULT), profile("b", os="windows", debug=False), asked="b") == "b"


def test_an_unknown_profile_lists_those_that_exist(ws):
    message = refusal(ws, profile("debug"), profile="fast")
    assert f'no profile "fast"; choose from debug ({HERE}, debug)' in message
    assert "add it under [[profiles]]" in refusal(ws, "", profile="fast")


def test_the_base_profile_matches_this_system_and_architecture(ws):
    others = profile("os", DEFAULT, os="windows") + profile("arch", DEFAULT, arch=OTHER_ARCH)
    assert base(ws, others, profile("here", debug=False)) == "here"


def test_a_debug_base_is_preferred_even_to_a_default_release(ws):
    assert base(ws, profile("release", DEFAULT, debug=False), profile("debug")) == "debug"


@pytest.mark.parametrize(("marks", "winner"), [("", "a"), ("b", "b"), ("bc", "b"), ("c", "c")])
def test_among_matches_the_first_default_wins_or_else_the_first(ws, marks, winner):
    three = "".join(profile(name, DEFAULT * (name in marks)) for name in "abc")
    assert base(ws, three) == winner
    assert of_lib(ws, three)["name"] == winner


def test_a_base_only_profile_can_be_the_base(ws):
    assert base(ws, profile("a", BASE_ONLY)) == "a"


def test_no_match_for_this_machine_says_so_and_offers_the_rest(ws):
    message = refusal(ws, "\n" + profile("win", os="windows", arch="i386"))
    assert message.startswith(f"hermetic.toml:2: no profile matches this machine ({HERE})")
    assert "-p from win (windows/i386, debug)" in message


def test_a_module_matches_the_base_in_system_architecture_and_debug(ws):
    near = profile("os", arch="i386") + profile("arch", os="windows", arch="amd64")
    near += profile("debug", os="windows", arch="i386", debug=False)
    root = profile("base", os="windows", arch="i386")
    assert (
        of_lib(ws, near, profile("fit", os="windows", arch="i386"), root=root, asked="base")["name"] == "fit"
    )


def test_the_named_profile_decides_only_the_base(ws):
    own = profile("fast") + profile("other", debug=False)
    assert of_lib(ws, own, root=profile("fast", debug=False), asked="fast")["name"] == "other"


def test_the_base_overrides_format_and_output_dir_and_nothing_else(ws):
    own = profile("own", 'link-objects = ["x.a"]', format="obj", out="objects")
    chosen = of_lib(ws, own, root=profile("base", 'link-objects = ["y.a"]', format="asm", out="dist"))
    assert (chosen["name"], chosen["format"], chosen["output-dir"]) == ("own", "asm", "dist")
    assert (chosen["link-objects"], chosen["elided"]) == (["lib/x.a"], False)


def test_a_module_passes_over_its_base_only_profiles(ws):
    assert of_lib(ws, profile("alone", BASE_ONLY, DEFAULT), profile("shared"))["name"] == "shared"


@pytest.mark.parametrize("own", ["", profile("a", BASE_ONLY), profile("a", debug=False)])
def test_a_module_with_no_match_takes_the_base_profile_unless_elision_is_off(ws, own):
    chosen = of_lib(ws, own)
    assert (chosen["name"], chosen["elided"]) == ("base", True)
    module(ws, "lib", NO_ELISION + own)
    message = refusal(ws)
    assert message.startswith("lib/hermetic.toml:")
    assert f"no profile matches the base profile base ({HERE}, debug), and elision is off" in message


def test_elision_is_each_modules_own_choice(ws):
    module(ws, "lib", "")
    assert load(ws, NO_ELISION + WITH_LIB + profile("base")).modules[1].profile["elided"]
    assert of_lib(ws, NO_ELISION, profile("own"))["name"] == "own"


def test_with_no_base_profile_a_module_matches_the_machine(ws):
    assert of_lib(ws, profile("release", debug=False), profile("debug"), root="")["name"] == "debug"
    assert of_lib(ws, profile("win", os="windows"), root="") is None


@pytest.mark.parametrize("key", ["name", "target-os", "target-arch", "debug", "format", "output-dir"])
def test_a_profile_needs_each_required_key(ws, key):
    lacking = "".join(line for line in profile("b").splitlines(True) if not line.startswith(key))
    assert refusal(ws, profile("a") + lacking).startswith(f"hermetic.toml:8: this profile has no {key};")


@pytest.mark.parametrize("format", ["bin", "lib", "obj", "asm", "llvm", "mir"])
def test_each_output_format_reaches_the_recipe(ws, format):
    assert load(ws, TARGET + profile("a", format=format)).targets["//t"].config["format"] == format


def test_an_architecture_may_be_spelled_as_uname_does(ws):
    assert load(ws, profile("a", arch="aarch64"), profile="a").modules[0].profile["target-arch"] == "arm64"


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        (profile("a", os="plan9"), 3, "use one of linux, windows"),
        (profile("a", arch="z80"), 4, "use one of amd64, i386"),
        (profile("a", format="exe"), 6, "use one of bin, lib"),
        (profile("a", out="."), 7, "inside the workspace"),
        (profile("a", out="../out"), 7, "inside the workspace"),
        (profile("a", out=".git/hooks"), 7, "choose another"),
        (profile("a", 'link-objects = ["/usr/lib/x.a"]'), 8, "inside the workspace"),
        (profile("a", "baseonly = true"), 8, "did you mean base-only?"),
        (TARGET + 'inputs = ["src/*.c"]\n' + profile("a", out="src"), 3, "see into an output-dir"),
        (profile("a") * 2, 9, "empty or taken"),
        ("[profiles]\nname = 'a'", 1, "must be a list"),
    ],
)
def test_a_bad_profile_is_named_with_its_line(ws, text, line, words):
    message = refusal(ws, text)
    assert message.startswith(f"hermetic.toml:{line}: ")
    assert words in message


def test_a_recipe_reads_its_modules_profile_as_config(ws):
    module(ws, "lib", 'config = { b = "lib", c = "lib" }\n' + TARGET)
    text = WITH_LIB + 'config = { a = "root", b = "root", d = "root" }\n' + TARGET
    text += profile("p", 'link-objects = ["x.o", "lib/y z.a"]', 'config = { c = "profile", d = "profile" }')
    graph = load(ws, text, config={"d": "flag"})
    common = {"target-os": HERE.os, "target-arch": HERE.arch, "debug": "true", "format": "bin"}
    common |= {"a": "root", "c": "profile", "d": "flag"}
    assert graph.targets["//t"].config == common | {"b": "root", "link-objects": "x.o\nlib/y z.a"}
    assert graph.targets["//lib:t"].config == common | {"b": "lib", "link-objects": "../x.o\ny z.a"}
    assert graph.targets["//lib:t"].implicit_inputs == ("x.o", "lib/y z.a")


def test_every_profiles_output_dir_is_ignored(ws):
    graph = load(ws, profile("debug") + profile("release", debug=False))
    assert (graph.delivery.output_dir, graph.ignore) == (str(ws / "out/debug"), ("out/debug", "out/release"))
    ws.write("out/debug/app")
    assert load(ws).ignore == ("out",)
    ws.write("out/notes.txt")
    assert load(ws).ignore == ("out/debug", "out/release")


def test_a_modules_paths_are_relative_to_its_folder(ws):
    ws.write("l[1]/a.c")
    ws.write("l[1]/skip.c")
    text = 'ignore = ["skip.c"]\n[targets."//t"]\nrecipe = "b.sh"\nforeach = "*.c"\n'
    module(ws, "l[1]", text + 'inputs = ["*.h", "!x.h", "../include"]')
    graph = load(ws, 'modules = ["./l[1]/"]')
    (run,) = (graph.targets[name] for name in graph.targets["//l[1]:t"].deps)
    assert (run.item, run.recipe, run.cwd) == ("l[1]/a.c", "l[1]/b.sh", "l[1]")
    assert run.inputs == ("l[[]1]/*.h", "!l[[]1]/x.h", "./include")
    assert graph.advice(run, "undeclared-read", "top.h", None) == 'add "../top.h" to inputs of //l[1]:t'
    assert (
        graph.advice(run, "unused-input", "./include", None) == 'remove "../include" from inputs of //l[1]:t'
    )


def test_a_module_cannot_name_files_outside_the_workspace(ws):
    module(ws, "lib", TARGET + 'inputs = ["../../x"]')
    assert refusal(ws, WITH_LIB).startswith("lib/hermetic.toml:3: ")


@pytest.mark.parametrize("written", ["//lib:core", "//core", ":core", "core"])
def test_a_modules_targets_carry_its_folder_and_come_first_in_its_deps(ws, written):
    module(ws, "lib", f'targets."{written}".run = ""\ntargets.all.deps = ["{written}", "//t"]')
    graph = load(ws, WITH_LIB + TARGET + '[targets.core]\ndeps = ["//lib:core"]')
    assert graph.targets["//lib:all"].deps == ("//lib:core", "//t")
    assert graph.default == ("//t", "//core", "//lib:core", "//lib:all")


def test_modules_nest_and_inherit_caching_unless_they_set_it(ws):
    module(ws, "lib", 'modules = ["sub"]\n' + TARGET)
    module(ws, "lib/sub", "caching = true\n" + TARGET)
    graph = load(ws, 'caching = false\nmodules = ["lib", "lib"]')
    assert {name: each.cache for name, each in graph.targets.items()} == {
        "//lib:t": False,
        "//lib/sub:t": True,
    }


def test_a_module_must_be_a_real_folder_below_with_a_manifest(ws):
    assert 'hermetic.toml:1: the module "lib" has no hermetic.toml' in refusal(ws, WITH_LIB)
    module(ws, "lib", 'modules = ["."]')
    assert "is not below this manifest's folder" in refusal(ws)
    os.symlink(".", ws / "loop")
    assert "behind a symbolic link" in refusal(ws, 'modules = ["loop"]')


def load_chai(ws, text, asked=None):
    source = Source(str(ws / "chai-mod.toml"), str(ws.root), Probe(), profile=asked)
    return chai.load(source, text)


@pytest.mark.parametrize("output", ["output-dir", "output-path", "output"])
@pytest.mark.parametrize(
    ("head", "entry"), [("", "profiles"), ("[module]\n", "profiles"), ("[module]\n", "module.profiles")]
)
def test_chai_files_are_read_in_each_of_their_layouts(ws, head, entry, output):
    text = head + 'name = "app"\nchai-version = "0.1.0"\nnovelty = 1\n'
    text += profile("win", "primary = true", os="windows", out="bin/app.exe")
    text = text.replace("profiles", entry).replace("output-dir", output)
    found = load_chai(ws, text, "win").modules[0]
    assert (found.name, found.profile["output-dir"]) == ("app", "bin/app.exe")
    with pytest.raises(FileError, match=r"no profile matches this machine .* -p from win \(windows/"):
        load_chai(ws, text)


@pytest.mark.parametrize("key", ["enable-profile-elision", "allow-profile-elision"])
def test_a_chai_module_needs_no_profile_unless_elision_is_off(ws, key):
    assert load_chai(ws, 'name = "core"').modules[0].profile is None
    with pytest.raises(FileError, match="no profile matches"):
        load_chai(ws, f'name = "core"\n{key} = false')


def test_a_chai_module_needs_a_name(ws):
    with pytest.raises(FileError, match=r"chai-mod\.toml:1: the module has no name"):
        load_chai(ws, 'chai-version = "0.1.0"')


def test_a_chai_module_with_no_chai_version_is_warned_of(ws):
    assert "needs a chai-version" in load_chai(ws, 'name = "core"').warnings[0]
    assert load_chai(ws, 'name = "core"\nchai-version = "0.1.0"').warnings == ()
