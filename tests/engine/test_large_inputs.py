"""A large input may be read past FUSE. It must look, and be tracked, like any other."""

import pytest

from sandbox.rules.layout import BULK_BYTES


def large(ws, path, start):
    with open(ws.write(path, start), "ab") as file:
        file.truncate(BULK_BYTES)


@pytest.mark.parametrize("scratch", ["memory", "disk"])
def test_a_large_input_is_tracked_and_its_writes_are_thrown_away(ws, scratch):
    ws.env["HERMETIC_SCRATCH"] = scratch
    ws.manifest("""
        [targets."//t"]
        inputs = ["data"]
        run = '''
        (head -c 3 data/big; stat -c " %Y" data/big) > $HERMETIC_OUT/seen
        printf xxx | dd of=data/big conv=notrunc
        '''
    """)
    large(ws, "data/unread", "one")
    for text in ("one", "two"):
        large(ws, "data/big", text)
        assert ws.build().ran == {"//t"}
        assert ws.output("t/seen") == f"{text} 946684800\n"
        assert (ws / "data/big").read_bytes()[:3] == text.encode()
    large(ws, "data/unread", "two")
    assert not ws.build().ran


def test_a_large_undeclared_file_is_hidden_or_reported(ws):
    ws.manifest('[targets."//t"]\nrun = "head -c 3 big > $HERMETIC_OUT/seen || true"')
    large(ws, "big", "one")
    assert ws.build(code=3).violations == {("//t", "undeclared-read", "big")}
    assert ws.output("t/seen") == ""
    assert ws.audit(code=3).violations == {("//t", "undeclared-read", "big")}
    assert ws.output("t/seen") == "one"
