"""A file is hashed once, and again whenever it may have changed."""

import os
from contextlib import contextmanager

import pytest
from inotify_simple import INotify, flags

from hermetic.probe import FileChangedError, Probe, digest_of
from tests.engine.caching.projects import cached, define, files, folder_in, program, rebuilt, target


@contextmanager
def noting_reads(*paths):
    read = set()
    with INotify() as inotify:
        watches = {inotify.add_watch(path, flags.OPEN): path for path in paths}
        yield read
        read.update(watches[event.wd] for event in inotify.read(timeout=0))


def test_a_build_that_runs_nothing_hashes_nothing(ws):
    with folder_in("/var/tmp") as host:
        files(ws, {"a": "1", "b": "2"})
        program(host / "tool", 'cat "$@"')
        define(ws, {"host": {"bin": [str(host)]}}, t=target("tool a $(hermetic source b)", "a"))
        rebuilt(ws)
        watched = (ws / "a", ws / "b", host / "tool", ws / "hermetic-out/t/out")
        with noting_reads(*watched) as read:
            cached(ws)
            cached(ws, "-c", "another=request")  # which has to check the traces
        assert read == set()

        (ws / "a").touch()
        for expected in ({ws / "a"}, set()):
            with noting_reads(*watched) as read:
                cached(ws)
            assert read == expected


def test_edits_within_one_clock_tick_are_all_seen(tmp_path):
    file, probe = tmp_path / "file", Probe()
    for number in range(200):
        text = b"%03d" % number
        file.write_bytes(text)
        os.utime(file, ns=(0, 0))
        probe.restart()
        assert probe.digest(str(file)) == digest_of(text)


def test_a_file_from_the_future_is_still_followed(ws):
    define(ws, t=target("cat in", "in"))
    for text in "AB":
        os.utime(ws.write("in", text), (2**32, 2**32))
        assert rebuilt(ws) == text
        cached(ws)


def test_a_file_that_changes_between_look_and_hash_is_not_remembered(tmp_path):
    file, probe = tmp_path / "file", Probe()
    file.write_text("old")
    probe.lstat(str(file))
    file.write_text("newer")
    with pytest.raises(FileChangedError):
        probe.digest(str(file))
    assert probe.hashes == {}
