"""A worker starts with the toolchain that an earlier build learned, and that never changes a result."""

from pathlib import Path

from sandbox import spawn_worker
from tests.engine.caching.projects import define, program, rebuilt, target
from tests.sandbox.machines import machine


def preloaded(learned):
    worker = spawn_worker(learned=learned)
    while not list(Path(f"/proc/{worker.process.pid}/cwd").glob("host*/layer")):
        assert worker.process.poll() is None
    return [worker]


def host_reads(outcome):
    return {path for seen in outcome.host_history for _, path in seen.reads}


def test_preloaded_files_count_as_read_and_look_as_they_did(box):
    script = "ls /usr/local; ls /usr/no-such-file || stat -c '%a %s %Y %U' /usr/bin/tac; echo a | tac"
    (first,) = box.run(box.job(script))
    learned = box.learned
    idle, again = box.run(box.job(":"), box.job(script), early=preloaded(learned))
    assert "/usr/bin/tac" in {path for _, path in idle.host_history[0].reads}
    assert (again.status, again.log) == (0, first.log)
    assert box.learned is None, "nothing was new"
    (other,) = box.run(box.job(":", scope="other"), early=preloaded(learned))
    assert "/usr/bin/tac" not in host_reads(other)


def test_a_damaged_list_is_as_good_as_none(box):
    assert box.run(box.job("echo ran"), early=[spawn_worker(learned=b"\xff damaged")])[0].log == b"ran\n"


def test_a_change_to_the_learned_toolchain_is_seen():
    with machine() as ws:
        program(ws.home / "local/bin/tool", "echo old; cat /usr/local/extra || true")
        ws.prepare("mount --bind local /usr/local")
        define(ws, t=target("tool"))
        assert rebuilt(ws) == "old\n"
        program(ws.home / "local/bin/tool", "echo new; cat /usr/local/extra || true")
        assert rebuilt(ws) == "new\n"
        (ws.home / "local/extra").write_text("extra\n")
        assert rebuilt(ws) == "new\nextra\n"


def test_a_compile_with_a_learned_toolchain_makes_few_requests(box):
    (box.root / "a.c").write_text("#include <stdio.h>\nint a;\n")
    worker, replies = spawn_worker(), []

    async def count(_):
        """The file server writes once for each request that it answers."""
        replies.append(int(Path(f"/proc/{worker.process.pid}/io").read_text().split("syscw:")[1].split()[0]))

    jobs = [box.job("cc -c a.c -o /hermetic/out/a.o", "a.c") for _ in range(6)]
    assert [outcome.status for outcome in box.run(*jobs, supervise=count, early=[worker])] == [0] * 6
    assert 0 < (replies[5] - replies[3]) / 2 <= 40 < replies[1] - replies[0]
