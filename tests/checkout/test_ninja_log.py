"""ninja's records. That ninja itself accepts them is shown in test_imported_semantics.py."""

import pytest

from hermetic.checkout.ninja_hash import rapid
from hermetic.checkout.ninja_log import read_deps
from tests.frontends.imported import ninja, run

COMMAND = b"#" + b"abcdefghijklmnopqrstuvwxyz0123456789" * 4
LOGGED_BY_NINJA_1_13 = {
    3: 0x4A4C507B941EDD94,
    7: 0x292661FBCC142E73,
    16: 0xBCFDCB0848D9EE18,
    48: 0xB43D133FF7264DB6,
    96: 0xABC180A17BC9BAFD,
    133: 0x40CD148A7E9DF1F3,
}


@pytest.mark.parametrize("length", LOGGED_BY_NINJA_1_13)
def test_a_command_has_the_hash_of_the_newest_log(length):
    assert rapid(COMMAND[:length]) == LOGGED_BY_NINJA_1_13[length]


def test_deps_are_read_up_to_wherever_the_file_is_cut(ws):
    ninja(ws, ("a: run", ">a; echo a: one.h ../two.h >d", "depfile = d", "deps = gcc"))
    run("ninja", cwd=ws / "build")
    data = (ws / "build/.ninja_deps").read_bytes()
    assert read_deps(data) == {"a": ((ws / "build/a").stat().st_mtime_ns, ["one.h", "../two.h"])}
    assert not any(read_deps(data[:length]) for length in range(len(data)))
