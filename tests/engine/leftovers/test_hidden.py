"""Nothing is hidden without a word: files that a listing left out, the checkout's neighbours, and .git."""

import shutil

from tests.engine.caching.projects import cached, define, files, link, program, rebuilt, target
from tests.engine.leftovers.test_leftovers import GIT, plainly
from tests.workspace import Workspace


def test_an_audit_names_all_that_a_build_needs_and_no_more(ws):
    headers = [f"{name}.h" for name in "abcd"]
    files(ws, {"Makefile": f"all: {' '.join(headers)}", "install-sh": "", **dict.fromkeys(headers, "")})
    targets = {"make": target("make", "Makefile"), "glob": target("echo *; test -f install-sh")}
    files(ws, {"obj/old": "", "obj/CACHEDIR.TAG": ""})
    targets["folder"] = target("echo >obj/new")
    define(ws, ls=target("ls -l; find . -size +1"), **targets)
    expected = {("//make", path) for path in headers} | {("//glob", "install-sh"), ("//folder", "obj")}
    assert {(name, path) for name, _, path in ws.audit(code=3).violations} == expected
    ws.audit("--fix")
    ws.build()


def test_a_build_names_a_hidden_file_that_it_would_have_read_and_no_other(ws):
    files(
        ws,
        {"a.txt": "", "main.py": "import json", "other.py": "pass", "assets/a.png": "", "assets/b.css": "b"},
    )
    define(
        ws,
        glob=target("cat *.txt", "a.txt"),
        copy=target("tar -c assets | cksum", "assets/*.png"),
        excluded=target("tar -c assets | cksum", "assets", "!assets/b.css"),
        times=target("for f in *.py; do [ $f -nt main.py ] || true; done; cat main.py", "main.py"),
        python=target("python3 main.py", "main.py"),
    )

    def named(result):
        return sorted((words[0], words[4]) for words in map(str.split, result.report["warnings"]))

    assert named(ws.build()) == [("//copy", "assets/b.css")]
    ws.write("b.txt")
    assert named(cached(ws)) == [("//copy", "assets/b.css"), ("//glob", "b.txt")]


def test_files_beside_the_checkout_are_reported_and_can_be_allowed(host):
    ws = Workspace(host / "group/project")
    ways = {"dots": "../shared/x", "link": "shared/x", "far": "../../far/x", "lib": "../lib/x.mk"}
    real = {
        name: (ws / way.replace("shared", "../shared", name == "link")).resolve()
        for name, way in ways.items()
    }
    files(ws, {path: path.parent.name for path in real.values()})
    files(ws, {"../.editorconfig": "", "../bin/nothing": "", "../package.json": ""})
    link(ws / "shared", "../shared")
    targets = {name: target(f"cat {way} || true", "shared") for name, way in ways.items()}
    searches = (
        "for d in /workspace ''; do cat $d/.editorconfig $d/package.json || true; done; nothing || true"
    )
    targets["search"] = target(searches)
    targets["glob"] = target("cat ../shared/* || true")
    real["glob"] = real["dots"].parent
    define(ws, **targets)
    expected = {(f"//{name}", "undeclared-host-read", str(path)) for name, path in real.items()}
    assert ws.build(code=3).violations == expected
    define(ws, {"host": {"paths": ["../shared", "../../far", "../lib"]}}, **targets)
    ws.build()
    assert [ws.output(f"{name}/out") for name in ways] == ["shared", "shared", "far", "lib"]
    real["dots"].write_text("edited")
    ws.build()
    assert ws.output("link/out") == ws.output("glob/out") == "edited"


def test_only_a_result_that_rests_on_the_checkouts_own_path_is_kept_from_another(host):
    ws, other = Workspace(host / "one"), Workspace(host / "two")
    program(ws / "env/shell", 'exec /bin/sh "$@"')
    ws.write("env/tool", f"#!{ws / 'env/shell'}\necho {ws / 'src'}/*", executable=True)
    files(ws, {"src/a": "", "src/undeclared": ""})
    define(
        ws,
        t=target("env/tool", "env", "src/a", "!src/u*"),
        later=target("env/shell -c :", "env", deps=["//t"]),
    )
    shutil.copytree(ws.root, other.root, dirs_exist_ok=True)
    store = ("--store", host / "store", "-j1")
    assert rebuilt(ws, *store) == f"{ws / 'src/a'}\n"
    assert other.build(*store, code=3).statuses["//t"] == "failed"
    other.write("env/tool", f"#!/bin/sh\necho {ws / 'src/a'}")
    assert other.build(*store).ran == {"//t"}


def repository(ws):
    ws.write("a", "a")
    plainly(ws, f"git init -q; git add a; {GIT} commit -qm one; git tag v1")


def test_git_is_served_only_by_name_and_is_missed_only_if_it_matters(ws):
    repository(ws)
    describe = "git describe --tags --dirty"
    define(
        ws,
        t=target(describe, ".git", "a"),
        wildcard=target(f"{describe} || echo unknown", "**", ".*"),
        guarded=target(f"if [ -d .git ]; then {describe}; fi", "a"),
        fails=target(describe, "a"),
        declines=target(f"{describe} || true", "a", "!.git"),
        probes=target("[ -e .git ] || true; git rev-parse HEAD >/dev/null || true"),
    )
    warnings = ws.build("-k", code=1).report["warnings"]
    assert [warning.split()[:3] for warning in warnings] == [
        [name, "wanted", ".git,"] for name in ("//fails", "//guarded", "//wildcard")
    ]
    assert (ws.output("t/out"), ws.output("wildcard/out")) == ("v1\n", "unknown\n")
    plainly(ws, f"{GIT} tag -a v2 -m two; echo edited >a")
    assert rebuilt(ws, "//t") == plainly(ws, describe) == "v2-dirty\n"


def test_git_is_served_in_a_worktree_and_in_a_submodule(host):
    main, outer = Workspace(host / "main"), Workspace(host / "outer")
    repository(main)
    plainly(main, "git worktree add -q ../second")
    plainly(outer, "git init -q; git -c protocol.file.allow=always submodule -q add ../main inner")
    for ws in (Workspace(host / "second"), Workspace(outer / "inner")):
        define(ws, t=target("git describe --tags --dirty", ".git", "a"))
        assert rebuilt(ws) == "v1\n"
        plainly(ws, f"{GIT} commit -q --allow-empty -m two")
        assert rebuilt(ws) == plainly(ws, "git describe --tags")


def test_a_step_that_asks_git_gets_what_it_gets_under_ninja(ws):
    repository(ws)
    ws.write("build.ninja", "rule v\n  command = git describe --tags --dirty >$out\nbuild version: v\n")
    for change, expected in (("", "v1\n"), (f"{GIT} tag -a v2 -m two", "v2\n"), ("echo b >a", "v2-dirty\n")):
        plainly(ws, change)
        ws.build("-f", "build.ninja")
        assert (ws / "version").read_text() == expected
