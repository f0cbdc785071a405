"""After a kill, a full disk or a read-only store, the next build is right and the store is clean.

HERMETIC_TEST_KILLS sets how many builds are killed.
"""

import os
import random
import subprocess
import time
from collections import Counter
from contextlib import suppress

import pytest

from tests.engine.caching.projects import assert_clean, cached, define, printed, remove, target
from tests.sandbox import processes
from tests.sandbox.machines import machine, ordinary_user
from tests.store.sample import write_sample

KILLS = int(os.environ.get("HERMETIC_TEST_KILLS", 8))


def kill_in_mid_build(ws, dice):
    """At a random time after a random line of progress, which spreads the kills on a machine of any speed."""
    began = time.monotonic()
    with ws.start("build", "-j2") as build:
        lines = dice.randrange(6)
        for _ in range(lines):
            build.stderr.readline()
        with suppress(subprocess.TimeoutExpired):
            build.wait(dice.random() * ((time.monotonic() - began) / 10 if lines else 1))
        family = processes.family(build.pid)
        for pid in family[: dice.choice([1, None])]:  # the command alone, or all at once
            with suppress(ProcessLookupError):
                os.kill(pid, 9)
    assert processes.survivors([*family, *processes.with_mounts_in(ws.root)]) == []
    return build.returncode == -9


@pytest.mark.timeout(600 + 30 * KILLS)
def test_a_build_killed_at_a_random_moment_harms_nothing(ws):
    dice, tally = random.Random(0), Counter()
    while tally["killed"] < KILLS:
        if dice.random() < 0.3:
            remove(ws / ".hermetic")
        expected = write_sample(ws, f"take {tally.total()}")
        if not kill_in_mid_build(ws, dice):
            tally["too late"] += 1
            continue
        ws.hermetic("fsck")
        result = ws.build()
        assert ws.output("t/out") == expected
        assert_clean(ws)
        assert not (result.ran and list((ws / ".hermetic/build/tmp").iterdir()))
        tally.update(["killed", f"then {len(result.ran)} ran"])
    print(dict(tally))


def killed_at_rename(number):
    """Every change to the store ends in a rename."""
    return ["strace", "-o", "/dev/null", "-e", f"inject=/^rename:signal=KILL:when={number}"]


@pytest.mark.parametrize("number", [3, 9, 15, 21])
def test_a_collection_killed_halfway_harms_nothing(number):
    with machine() as ws:
        expected = write_sample(ws)
        ws.build()
        ws.wrapper = killed_at_rename(number)
        ws.hermetic("gc", "--max-size", "0", code=-9)
        ws.wrapper = []
        assert_clean(ws)
        assert printed(ws) == expected


@pytest.fixture
def small():
    """A workspace whose store lies on a small disk."""
    with machine() as ws:
        ws.prepare("mkdir disk; mount -t tmpfs -o size=4m disk disk")
        ws.env["HERMETIC_STORE"] = str(ws.home / "disk/store")
        yield ws


def fill(ws, leaving=0):
    filler = ws.inside(ws.home / "disk/filler")
    figures = os.statvfs(filler.parent)
    filler.write_bytes(bytes(max(figures.f_bavail - leaving, 0) * figures.f_frsize))
    return filler


def output(ws, result):
    return ws.inside(f"{result.target('//t')['path']}/out").read_text()


@pytest.mark.parametrize("blocks", [0, 2, 5, 12, 20, 32])
def test_a_full_disk_is_named_and_the_next_build_is_right(small, blocks):
    expected = write_sample(small)
    filler = fill(small, leaving=blocks)
    assert "No space left" in small.build(code=1).stderr
    filler.unlink()
    assert output(small, small.build()) == expected
    assert_clean(small)


def test_an_output_cut_short_by_a_full_disk_is_not_stored_though_the_recipe_ignores_it(small):
    define(small, t=target("head -c 1M /dev/zero || true"))
    filler = fill(small, leaving=128)
    assert "No space left" in small.build(code=1).stderr
    filler.unlink()
    assert len(output(small, small.build())) == 1 << 20


def test_a_full_disk_still_serves_hits(small):
    expected = write_sample(small)
    small.build()
    fill(small)
    assert output(small, cached(small, "-c", "another=request")) == expected


def test_gc_makes_room_on_a_full_disk(small):
    define(small, t=target("head -c 1M /dev/zero"))
    small.build()
    filler = fill(small)
    small.hermetic("gc", "--max-size", "0")
    assert os.statvfs(filler).f_bavail * os.statvfs(filler).f_frsize >= 2 << 20
    assert_clean(small)


def test_a_read_only_store_serves_hits_and_refuses_to_run():
    with machine() as ws:
        expected = write_sample(ws)
        ws.build()
        ws.make_read_only(ws / ".hermetic")
        cached(ws, "-c", "another=request")
        assert ws.output("t/out") == expected
        assert_clean(ws)
        assert "Read-only" in ws.hermetic("gc", code=1).stderr

        expected = write_sample(ws, "two")
        error = ws.build(code=1).report["error"]
        assert "Read-only" in error and "--store" in error
        ws.prepare("umount project/.hermetic")
        assert printed(ws) == expected
        assert_clean(ws)


def test_a_store_that_the_user_may_not_write_serves_hits_and_refuses_to_run():
    with ordinary_user() as ws:
        write_sample(ws)
        ws.build()
        subprocess.run(["chmod", "-R", "a-w", ws / ".hermetic"], check=True)
        cached(ws, "-c", "another=request")
        expected = write_sample(ws, "two")
        assert "Permission denied" in ws.build(code=1).report["error"]
        subprocess.run(["chmod", "-R", "u+w", ws / ".hermetic"], check=True)
        assert printed(ws) == expected
        assert_clean(ws)
