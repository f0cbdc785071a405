"""The two versions of a stored trace."""

from dataclasses import replace

from hermetic.store.traces import Shallow


def test_only_a_trace_with_a_network_attempt_is_version_2():
    plain = Shallow("//t", {}, "0" * 64)
    attempting = replace(plain, network_attempt="a name lookup")
    for trace, version, other in ((plain, b"1", b"2"), (attempting, b"2", b"1")):
        header, _, body = trace.encode().partition(b"\n")
        assert header == b"hermetic-shallow " + version
        assert Shallow.decode(trace.encode()) == trace
        assert Shallow.decode(b"hermetic-shallow %s\n%s" % (other, body)) is None
