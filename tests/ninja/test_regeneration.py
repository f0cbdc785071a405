"""A build never goes on with a build file that ninja would make again."""

import os
import signal

from tests.ninja.running import age, cmake, cmake_lists, ninja

RULES = """\
rule generate
  command = sh configure && echo run >> runs
  generator = 1
build build.ninja: generate configure
rule say
  command = echo $word > $out
"""
GLOB = """\
file(GLOB_RECURSE parts CONFIGURE_DEPENDS parts/*.txt)
add_custom_command(OUTPUT all.txt COMMAND cat ${parts} > all.txt DEPENDS ${parts})
add_custom_target(join ALL DEPENDS all.txt)
"""


def configure(ws, statement):
    ws.write("configure", f"cat > build.ninja <<'END'\n{RULES}{statement}\nEND\n")
    if (ws / "build.ninja").exists():
        age(ws / "build.ninja")
    else:
        ninja(ws, "configure", command=["sh"])


def test_each_command_builds_the_new_graph(ws):
    configure(ws, "build out: say out")  # a cycle, which the generator must get the chance to remove
    for command in ("build", "audit", "verify"):
        configure(ws, f"build out: say\n  word = {command}")
        ws.hermetic(command)
        assert (ws / "out").read_text() == f"{command}\n"
    configure(ws, "build new: say")
    assert "will regenerate" in ws.hermetic("build", "--plan").stderr
    ninja(ws, "new")
    ninja(ws, "build.ninja")
    assert (ws / "runs").read_text() == "run\n" * 4


def test_a_generator_that_fails_or_never_catches_up_fails_the_build(ws):
    configure(ws, "build out: say")
    os.utime(ws / "configure", (2**32, 2**32))
    assert "still dirty" in ws.hermetic("build", code=1).stderr
    ws.write("configure", "echo no such option; exit 1")
    age(ws / "build.ninja")
    failed = ws.hermetic("build", code=1).stderr
    assert "no such option" in failed and "build.ninja failed" in failed and not (ws / "out").exists()


def test_a_generator_that_leaves_the_file_alone_runs_once_for_each_change(ws):
    ws.write("configure")
    ws.write("build.ninja", RULES.replace("generator = 1", "generator = 1\n  restat = 1"))
    os.utime(ws / "build.ninja", (1, 1))
    for _ in range(2):
        ninja(ws)
    assert (ws / "runs").read_text() == "run\n"


def test_a_new_match_of_a_glob_is_seen_after_a_no_op_and_by_a_watch(ws):
    ws.write("parts/deep/a.txt", "a")
    cmake_lists(ws, GLOB)
    cmake(ws)
    for _ in range(2):
        ws.build("-C", "build")
    ws.write("parts/deep/b.txt", "b")
    watch = ws.start("build", "-C", "build", "--watch")

    def built():
        assert any(b"watching for changes" in line for line in watch.stderr)
        return (ws / "build/all.txt").read_text()

    try:
        assert built() == "ab"
        ws.write("parts/deep/c.txt", "c")
        assert built() == "abc"
        cmake_lists(ws, GLOB.replace("COMMAND cat", "COMMAND printf x | cat -"))
        assert built() == "xabc"
    finally:
        watch.send_signal(signal.SIGINT)
        ws.finish(watch, code=None)
    ws.build("-C", "build")
    (ws / "parts/deep/a.txt").unlink()
    ws.build("-C", "build")
    assert (ws / "build/all.txt").read_text() == "xbc"
