"""Where the kernel can, it reads a big input without the file server. Every promise must still hold."""

import os

import pytest

from sandbox.rules.layout import BULK_BYTES
from tests.engine.caching.projects import cached, define, rebuilt, target
from tests.sandbox.barrier import BARRIER, Held, build_through
from tests.sandbox.machines import machine, ordinary_user


def write_big(ws, path, ending):
    with ws.write(path).open("wb") as file:
        file.seek(BULK_BYTES)
        file.write(ending.encode())


def introduce(ws, path):
    """Write a big file and have it hashed: only then do later builds prepare to read one that way."""
    write_big(ws, path, "A")
    define(ws, t=target(f"head -c1 {path}", path))
    ws.build()


def test_an_edit_with_the_same_size_and_time_rebuilds():
    with ordinary_user() as ws:
        define(ws, t=target("tail -c1 d/big; stat -c ' %Y %a' d/big", "d"))
        for ending in "AB":
            write_big(ws, "d/big", ending)
            os.utime(ws / "d/big", (1, 1))
            assert rebuilt(ws) == f"{ending} 946684800 644\n"
            cached(ws)


def test_an_undeclared_one_is_hidden_or_served_and_reported(ws):
    introduce(ws, "big")
    define(ws, t=target("tail -c1 big || printf hidden"))
    for mode, code, expected in [("enforce", 3, "hidden"), ("record", 0, "A")]:
        assert ws.build("--mode", mode, code=code).violations == {("//t", "undeclared-read", "big")}
        assert ws.output("t/out") == expected


def test_listing_past_one_is_no_dependency(ws):
    introduce(ws, "big")
    define(ws, t=target("ls; find .", "big"))
    rebuilt(ws)
    write_big(ws, "big", "B")
    cached(ws)


@pytest.mark.parametrize(
    "step", ["printf Z >>big", "mv big x; printf Z >>x; mv x big", "ln big x; printf Z >>x"]
)
def test_a_write_to_one_stays_in_the_sandbox(ws, step):
    introduce(ws, "big")
    define(ws, t=target(f"{step}; tail -c2 big", "big"))
    assert rebuilt(ws) == "AZ"
    assert (ws / "big").stat().st_size == BULK_BYTES + 1


def test_an_edit_that_is_undone_within_the_run_poisons_nothing(ws):
    introduce(ws, "big")
    define(ws, t=target(f"[ -e big ]; {BARRIER}; tail -c1 big; {BARRIER}", "big"))
    with Held(ws) as build:
        write_big(ws, "big", "B")
        build.advance()
        write_big(ws, "big", "A")
        assert "big changed" in build.finish(code=None).stderr
    build_through(ws)
    assert ws.output("t/out") == "A"


def test_a_folder_that_is_swapped_and_put_back_within_the_run_poisons_nothing(ws):
    def swap():
        for old, new in [("live", "aside"), ("spare", "live"), ("aside", "spare")]:
            (ws / old).rename(ws / new)

    introduce(ws, "live/big")
    write_big(ws, "spare/big", "B")
    define(ws, t=target(f"[ -e live/big ]; {BARRIER}; tail -c1 live/big; {BARRIER}", "live"))
    with Held(ws) as build:
        swap()
        build.advance()
        swap()
        build.finish(code=None)
    build_through(ws)
    assert ws.output("t/out") == "A"


def test_one_below_a_mount_is_read_from_the_mount():
    with machine() as ws:
        introduce(ws, "covered/big")
        write_big(ws, "cover/big", "B")
        ws.prepare("mount --bind project/cover project/covered")
        define(ws, t=target("tail -c1 covered/big", "covered"))
        assert rebuilt(ws) == "B"
