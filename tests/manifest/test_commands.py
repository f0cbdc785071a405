import os

from tests.manifests import HERE, module, profile

PROJECT = """\
default = ["//app"]
[targets."//obj"]
foreach = "*.c"
run = ""
[targets."//app"]
deps = ["//obj"]
run = ""
"""


def test_init_writes_a_manifest_that_builds_and_never_replaces_one(ws):
    ws.hermetic("init")
    ws.build()
    assert ws.output("hello/hello.txt") == "Hello, world\n"
    mine = ws.manifest("# mine")
    assert "exists already" in ws.hermetic("init", code=2).stderr
    assert mine.read_text() == "# mine"


def test_targets_lists_names_and_with_json_the_runs_and_places(ws):
    ws.write("a.c")
    ws.manifest(PROJECT)
    assert ws.hermetic("targets").stdout == "//obj\n//app\n"
    result = ws.hermetic("targets", "--json")
    assert result.target("//obj[a.c]")["group"] == "//obj"
    app = result.target("//app")
    assert (app["line"], app["deps"], app["default"]) == (5, ["//obj"], True)
    assert sorted(os.listdir(ws.root)) == ["a.c", "hermetic.toml"]


def test_graph_draws_what_a_target_needs_and_names_stay_text(ws):
    ws.write('"<b>\\\n.c')
    ws.manifest(PROJECT)
    dot = ws.hermetic("graph").stdout
    assert '  "//app" -> "//obj";\n' in dot
    assert r'  "//obj" -> "//obj[\"<b>\\\\n.c]";' in dot
    assert ws.hermetic("graph", "obj", "--format", "mermaid").stdout == (
        'flowchart LR\n  t0["//obj[#34;#60;b#62;#92;#92;n.c]"]\n  t1["//obj"]\n  t1 --> t0\n'
    )
    assert ws.hermetic("graph", "--json").report["deps"]["//app"] == ["//obj"]


def test_profile_shows_what_each_module_gets(ws):
    module(ws, "lib", "")
    ws.manifest('name = "app"\nmodules = ["lib"]\n' + profile("dev") + profile("fast", debug=False))
    assert ws.hermetic("profile").stdout == (
        f"app (.): dev ({HERE}, debug, bin in out/dev)\n"
        f"lib (lib): dev, taken from the base ({HERE}, debug, bin in out/dev)\n"
    )
    modules = ws.hermetic("profile", "-p", "fast", "--json").report["modules"]
    assert [(each["folder"], each["profile"]["name"]) for each in modules] == [(".", "fast"), ("lib", "fast")]


def test_profile_resolves_a_chai_module_or_says_that_none_fits(ws):
    ws.write("chai-mod.toml", 'name = "app"\nchai-version = "0.1.0"\n' + profile("win", os="windows"))
    assert "no profile matches this machine" in ws.hermetic("profile", "-f", "chai-mod.toml", code=2).stderr
    assert ws.hermetic("profile", "-f", "chai-mod.toml", "-p", "win").stdout.startswith(
        "app (.): win (windows/"
    )


def test_a_bad_manifest_is_exit_2_with_a_json_document(ws):
    ws.manifest("\ndefualt = []")
    result = ws.hermetic("targets", "--json", code=2)
    assert "hermetic.toml:2: unknown key" in result.stderr
    assert result.report["ok"] is False


def test_after_audit_fix_the_build_passes_though_host_files_stopped_the_recipe(ws, tmp_path):
    for name in ("one", "two"):
        (tmp_path / name).write_text(f"{name}\n")
    ws.write("a[1].h", "header\n")
    ws.write("lib/late.h", "late\n")
    module(ws, "lib", "[targets.b]\ndeps = ['//a']\nrun = 'cat late.h ../a?1?.h >$HERMETIC_OUT/o'\n")
    ws.manifest(f"""
        modules = ["lib"]
        [targets.a] # kept
        run = 'cat "a[1].h"; cat {tmp_path}/one; cat {tmp_path}/two'
    """)
    result = ws.audit("--fix")
    assert '+inputs = ["a[[]1].h"]\n' in result.stderr
    assert "+++ b/lib/hermetic.toml\n" in result.stderr
    assert "[targets.a] # kept" in (ws / "hermetic.toml").read_text()
    ws.build()
    assert ws.output("lib.b/o") == "late\nheader\n"


def test_audit_fix_shows_a_new_host_path_before_a_networked_recipe_can_read_it(ws, tmp_path):
    (tmp_path / "private").write_text("the contents")
    ws.manifest(f"[targets.a]\nnetwork = true\ncache = false\nrun = 'cat {tmp_path}/private'")
    result = ws.audit("--fix", code=3)
    assert "check the new [host] paths" in result.stderr
    assert "the contents" not in result.stderr


def test_audit_fix_refuses_an_imported_build(ws):
    ws.write("build.ninja", "build all: phony\n")
    assert "--fix edits only hermetic.toml" in ws.audit("--fix", "-f", "build.ninja", code=2).stderr
