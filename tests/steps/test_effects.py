"""A step that cannot be replayed runs exactly when the plain tool runs it, and `explain` says why."""

import os
import shlex
import socket
import threading

import pytest

from hermetic.steps.effects import Effect
from tests.build_files import edit
from tests.make.projects import STAND_IN

RECIPES = {
    Effect.OUTSIDE: "cp in ../elsewhere",
    Effect.UPDATE: "cat in >> history",
    Effect.PRIVATE: "umask 077; cp in secret",
    Effect.MOVED_FOLDER: "mv folder moved; mv moved folder",
    Effect.SURVIVOR: "tail -f --pid=$$PID /dev/null >/dev/null 2>&1 &",
}


def check_is_never_replayed_or_added(project, effect, **options):
    project.files({"in": "1", "hidden": "1", "history": "", "folder/file": ""})
    assert project.record(**options).report["warnings"] == []
    assert effect.value in project.explain("out")
    edit(project, "hidden", "2")
    assert project.record(**options).ran == set()
    edit(project, "hidden", "1")
    (project / "out").unlink()
    assert project.record(**options).ran == {"out"}


@pytest.mark.parametrize("effect", RECIPES, ids=lambda effect: effect.name)
def test_a_step_with_an_effect_is_left_to_make(project, effect):
    project.makefile(f"out: in\n    cat in hidden > $@; {RECIPES[effect]}\n")
    with project.start("--version") as owner:  # the survivor ends once this process has been waited for
        check_is_never_replayed_or_added(project, effect, env={"PID": str(owner.pid)})


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_UNIX])
def test_a_step_reaches_a_real_server(project, tmp_path, family):
    address = ("127.0.0.1", 0) if family == socket.AF_INET else str(tmp_path / "s")
    with socket.create_server(address, family=family) as server:

        def greet():
            for _ in range(2):
                with server.accept()[0] as connection:
                    connection.send(b"hello")

        threading.Thread(target=greet, daemon=True).start()
        client = f"s = socket.socket({family:d}); s.connect({server.getsockname()!r}); print(s.recv(5))"
        project.write("get.py", f"import socket\n{client}\n")
        project.makefile("out: in get.py\n    cat hidden > /dev/null; python3 get.py > $@\n")
        effect = Effect.NETWORK if family == socket.AF_INET else Effect.SPECIAL_FILE
        check_is_never_replayed_or_added(project, effect)
    assert project.read("out") == "b'hello'\n"


def test_what_a_step_reads_from_the_builds_input_is_never_replayed(project):
    project.makefile("out: in\n    cat in - > $@\n")
    project.write("in")
    for typed in ("", "one", "two"):
        project.make(input=typed)
        assert project.read("out") == typed
        (project / "out").unlink()


def test_a_key_is_not_made_anew_for_another_path_and_is_never_stored(project):
    project.makefile("key:\n    od -An -N16 -tx8 /dev/urandom > $@\n")
    project.build()
    key = project.read("key")
    project.build(env={"PATH": f"/nowhere:{os.environ['PATH']}", "CFLAGS": "-O3"})
    assert project.read("key") == key
    stored = (file.read_bytes() for file in (project / ".hermetic").rglob("*") if file.is_file())
    assert not any(key.encode() in data for data in stored)
    (project / "key").unlink()
    project.build()
    assert project.read("key") != key


def test_a_tools_cache_in_the_home_folder_is_no_effect(project, tmp_path):
    project.makefile("out: in\n    mkdir -p ~/.cache/tool; date +%N > ~/.cache/tool/x; cp in $@\n")
    project.write("in")
    (tmp_path / "home").mkdir()
    env = {"HOME": str(tmp_path / "home")}
    project.build(env=env)
    (project / "out").unlink()
    assert project.build(env=env).statuses == {"out": "shallow-hit"}


def test_a_result_is_not_kept_if_its_input_changed_while_it_ran(project):
    project.makefile("out: in\n    cat in > $@; echo waiting; flock gate true\n")
    project.files({"in": "old", "gate": ""})
    with project.held("gate") as release:
        process = project.start("build", "--mode", "record")
        assert any(b"waiting" in line for line in process.stderr)
        status = (project / "in").stat()
        os.utime(project.write("in", "new"), ns=(status.st_atime_ns, status.st_mtime_ns))
        release()
        project.finish(process)
    project.record()
    assert project.read("out") == "new"


def test_bashs_look_at_the_terminal_is_no_effect_but_a_prompt_is(project):
    project.makefile("SHELL = bash\nquiet: in\n    cat in > $@\nasks: in\n    cat in > $@; echo > /dev/tty\n")
    project.write("in")
    project.run("script", "-qec", shlex.join([*STAND_IN, "quiet", "asks"]), os.devnull)
    assert Effect.SPECIAL_FILE.value not in project.explain("quiet")
    assert Effect.SPECIAL_FILE.value in project.explain("asks")
