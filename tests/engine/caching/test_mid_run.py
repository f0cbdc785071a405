"""What changes or breaks while a recipe runs never reaches the store as a wrong result."""

import os
import resource

import pytest

from tests.engine.caching.projects import (
    assert_clean,
    define,
    files,
    link,
    objects,
    program,
    raw,
    remove,
    target,
)
from tests.sandbox import processes
from tests.sandbox.barrier import BARRIER, Held, build_through
from tests.sandbox.machines import machine

RECIPES = {
    "before the read": f"{BARRIER}; cat in.txt",
    "between look and read": f"[ -e in.txt ]; {BARRIER}; cat in.txt",
    "between open and read": f"exec <in.txt; {BARRIER}; cat",
    "between two reads": f"cat in.txt >/dev/null; {BARRIER}; cat in.txt",
    "after source": f"hermetic source in.txt >/dev/null; {BARRIER}; cat in.txt",
    "after the read": f"cat in.txt; {BARRIER}",
}


@pytest.mark.parametrize("moment", RECIPES)
def test_an_input_edited_in_mid_run_is_named_and_poisons_nothing(ws, moment):
    ws.write("in.txt", "A")
    define(ws, t=target(RECIPES[moment], "in.txt"))
    with Held(ws) as build:
        ws.write("in.txt", "B")
        assert "in.txt changed" in build.finish(code=None).stderr
    for text in "AB":
        ws.write("in.txt", text)
        build_through(ws)
        assert ws.output("t/out") == text


def test_an_input_edited_and_restored_within_one_run_never_gives_the_edit(ws):
    ws.write("in.txt", "A")
    define(ws, t=target(f"{BARRIER}; cat in.txt; {BARRIER}", "in.txt"))
    with Held(ws) as build:
        ws.write("in.txt", "B")
        build.advance()
        ws.write("in.txt", "A")
        assert "in.txt changed" in build.finish(code=None).stderr
    build_through(ws)
    assert ws.output("t/out") == "A"


def test_an_input_that_keeps_changing_fails_the_build_by_name(ws):
    ws.write("in.txt", "0")
    define(ws, t=target(f"cat in.txt; {BARRIER}", "in.txt"))
    with Held(ws) as build:
        ws.write("in.txt", "1")
        build.advance()
        ws.write("in.txt", "2")
        assert "in.txt changed" in build.finish(code=1).target("//t")["error"]
    assert build_through(ws).ran == {"//t"}


UPSETS = {
    "a file appears": ("cat new || echo none", lambda ws: ws.write("new", "new"), "new"),
    "a file goes": ("cat one || echo none", lambda ws: remove(ws / "one"), "none\n"),
    "a listing grows": ("echo o*", lambda ws: ws.write("other"), "one other\n"),
    "a link turns": ("readlink link", lambda ws: link(ws / "link", "two"), "two\n"),
    "a bit is set": ("[ -x one ] && echo x || echo -", lambda ws: (ws / "one").chmod(0o755), "x\n"),
    "the manifest changes": ("echo old", lambda ws: define(ws, t=target("echo new")), "new\n"),
}


@pytest.mark.parametrize("upset", UPSETS)
def test_the_next_build_sees_what_changed_after_a_run_had_looked(ws, upset):
    look, change, expected = UPSETS[upset]
    ws.write("one", "1")
    link(ws / "link", "one")
    define(ws, t=target(f"{look}; {BARRIER}", "*"))
    with Held(ws) as build:
        change(ws)
        build.finish(code=None)
    build_through(ws)
    assert ws.output("t/out") == expected


def test_the_next_build_sees_an_edit_to_a_target_that_had_already_finished(ws):
    ws.write("in.txt", "A")
    define(ws, a=target("cat in.txt", "in.txt"), t=target(f"cat $(hermetic need //a)/out; {BARRIER}"))
    with Held(ws) as build:
        ws.write("in.txt", "B")
        build.finish()
    build_through(ws)
    assert ws.output("t/out") == "B"


def test_a_tool_replaced_between_the_runs_of_one_build_poisons_nothing(ws, host):
    program(host / "tool", "echo A")
    files(ws, {f"{number}.c": "" for number in range(4)})
    run = f'tool >"$HERMETIC_OUT/$HERMETIC_ITEM"; {BARRIER}'
    define(ws, {"host": {"bin": [str(host)]}}, t=raw(run, foreach="*.c"))
    with Held(ws, "-j1") as build:
        build.advance()
        program(host / "tool", "echo B")
        build.finish(code=None)
    for word in "BA":
        program(host / "tool", f"echo {word}")
        build_through(ws, "-j1")
        assert {ws.output(f"t/{number}.c") for number in range(4)} == {f"{word}\n"}


TAMPERINGS = {
    "edited": lambda folder: (folder / "out").write_text("evil"),
    "deleted": lambda folder: remove(folder / "out"),
    "joined by another file": lambda folder: (folder / "extra").write_text("evil"),
}


@pytest.mark.parametrize("how", TAMPERINGS)
def test_a_dependency_tampered_with_in_mid_run_poisons_nothing(ws, how):
    reader = target(f"dep=$(hermetic need //a); {BARRIER}; cat $dep/* || true")
    define(ws, a=target("printf good"), t=reader)
    ws.build("//a")
    with Held(ws) as build:
        TAMPERINGS[how](ws / "hermetic-out/a")
        build.finish(code=None)
    build_through(ws)
    assert ws.output("t/out") == "good"


def test_a_build_killed_with_half_an_output_written_runs_again(ws):
    define(ws, t=target(f"echo first; {BARRIER}; echo second"))
    with Held(ws) as build:
        build.process.kill()
    assert build_through(ws).ran == {"//t"}
    assert ws.output("t/out") == "first\nsecond\n"
    assert_clean(ws)


@pytest.mark.parametrize("step", ["read -r word <d/in", "cd d; word=*", "read -r word <{host}/data"])
def test_nothing_is_stored_when_the_file_server_runs_out_of_descriptors(ws, host, step):
    ws.write("d/in", "in\n")
    (host / "data").write_text("in\n")
    # No new program after the barrier, so that the recipe lives to ignore the error.
    run = f"{BARRIER} || true; {step.format(host=host)} || true; echo $word"
    define(ws, {"host": {"paths": [str(host)]}}, t=target(run, "d"))
    with Held(ws) as build:
        for server in processes.file_servers(build.pid):
            # All below the limit are taken for good. Any lower, and `poll` would refuse its sockets.
            limit = max(number for number, path in processes.open_files(server).items() if "socket" in path)
            resource.prlimit(server, resource.RLIMIT_NOFILE, (limit, limit))
        assert "Too many open files" in build.finish(code=1).target("//t")["error"]
    assert not objects(ws / ".hermetic", "build/target")
    assert build_through(ws).ran == {"//t"}
    assert ws.output("t/out") == "in\n"


def test_nothing_is_stored_when_a_read_fails_and_the_recipe_ignores_it():
    with machine() as ws:
        file = ws.write("in", "whole")
        define(ws, t=target("cat in || true", "in"))
        ws.wrapper = ["strace", "-f", "-o", "/dev/null", "-P", file, "-e", "inject=pread64:error=EIO"]
        assert "in: Input/output error" in ws.build(code=1).target("//t")["error"]
        ws.wrapper = []
        assert ws.build().ran == {"//t"}
        assert ws.output("t/out") == "whole"


def test_a_new_ctime_alone_is_no_change_but_new_bytes_under_the_old_time_are(ws, tmp_path):
    file = ws.write("in.txt", "A")
    define(ws, t=target(f"cat in.txt; {BARRIER}", "in.txt"))
    with Held(ws) as build:
        os.link(file, tmp_path / "second-name")
        assert "changed" not in build.finish().stderr
    assert not build_through(ws).ran
    with Held(ws, "--no-cache") as build:
        before = file.stat()
        file.write_text("B")
        os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
        assert "in.txt changed" in build.finish().stderr
    assert ws.output("t/out") == "B"
