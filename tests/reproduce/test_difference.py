import gzip
import io
import os
import subprocess
import tarfile
import tempfile
import time
import tracemalloc
import zipfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hermetic.reproduce import causes
from hermetic.reproduce.difference import compare

NOW = int(time.time())


@pytest.fixture
def trees(tmp_path):
    for name in ("old", "new"):
        (tmp_path / name).mkdir()
    return tmp_path / "old", tmp_path / "new"


def mismatches(trees):
    return {found.path: found for found in compare("//a", *map(str, trees))}


def differ(trees, old, new):
    for tree, content in zip(trees, (old, new), strict=True):
        (tree / "out").write_bytes(os.fsencode(content))
    return mismatches(trees).get("out")


def tar(when):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w") as archive:
        member = tarfile.TarInfo("file")
        member.mtime = when
        archive.addfile(member)
    return data.getvalue()


def zipped(when):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(zipfile.ZipInfo("file", time.gmtime(when)[:6]), "same")
    return data.getvalue()


def test_each_kind_of_difference_is_named_and_no_link_is_followed(trees):
    old, new = trees
    for tree in trees:
        (tree / "sub").mkdir()
        (tree / "same").write_text("same")
        (tree / "sub/content").write_text(tree.name)
        (tree / "mode").write_text("same")
        (tree / "link").symlink_to(tree.name)
        (tree / "same link").symlink_to("sub")
    (new / "mode").chmod(0o755)
    (old / "empty").mkdir()
    (old / "kind").mkdir()
    (new / "kind").symlink_to("sub")
    (new / "extra").touch()
    found = mismatches(trees)
    assert list(found) == ["empty", "extra", "kind", "link", "mode", "sub/content"]
    assert found["empty"].detail == "this folder is only in the recorded tree"
    assert found["mode"].detail == "executable only in the rerun"
    assert "old" in found["link"].detail and "new" in found["link"].detail


def test_text_gets_a_diff_of_the_first_difference(trees):
    lines = "".join(f"line {number}\n" for number in range(1, 200_001))
    detail = differ(trees, f"{lines}old\n{lines}1", f"{lines}new\n{lines}2").detail.splitlines()
    assert "line 200,001" in detail[0]
    assert detail[1:] == [" line 199999", " line 200000", "-old", "+new", " line 1", " line 2"]


def test_the_difference_in_a_long_line_is_in_view(trees):
    detail = differ(trees, "x" * 100_000 + "old" + "y" * 9999, "x" * 100_000 + "new" + "y" * 9999).detail
    assert "xoldy" in detail and "xnewy" in detail and len(detail) < 500


def test_a_large_binary_streams_and_gives_the_offset_and_strings(trees, monkeypatch):
    monkeypatch.setenv("PATH", "")
    for tree, second in zip(trees, "12", strict=True):
        with open(tree / "out", "wb") as file:
            file.seek(100_000_000)
            file.write(f"built 10:20:3{second}\0".encode())
    tracemalloc.start()
    found = mismatches(trees)["out"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert "offset 100000013" in found.detail and '"built 10:20:32"' in found.detail
    assert found.cause == causes.TIME and peak < 20_000_000


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("Sun Dec 20 10:11:12 UTC 2026\n", "Sun Dec 20 10:11:14 UTC 2026\n", causes.TIME),
        (f"stamp={NOW}123\n", f"stamp={NOW + 1}456\n", causes.TIME),
        ("a\nb\nc\n", "b\na\nc\n", causes.ORDER),
        (f"jobs={len(os.sched_getaffinity(0))}\n", "jobs=0\n", causes.CPUS),
        ("/tmp/tmp.Ab3dE9\n", "/tmp/tmp.Zx81Qw\n", causes.TEMPORARY),
        ("9f86d081-884c-7d65\n", "2c26b46b-68ff-c68f\n", causes.RANDOM),
        ("yes\n", "no\n", causes.UNKNOWN),
        (gzip.compress(b"same", mtime=NOW), gzip.compress(b"same", mtime=NOW + 1), causes.GZIP),
        (tar(NOW), tar(NOW + 1), causes.TAR),
        (zipped(NOW), zipped(NOW + 2), causes.ZIP),
    ],
    ids=["date", "epoch", "order", "cpus", "temporary", "random", "unknown", "gzip", "tar", "zip"],
)
def test_the_likely_cause_is_named(trees, old, new, cause):
    assert differ(trees, old, new).cause == cause


def test_a_time_in_a_program_is_found_behind_its_build_id(trees):
    for tree, when in zip(trees, ("1", "2"), strict=True):
        source = b"int puts(const char *); int main(void) { return puts(__TIME__); }"
        command = ["cc", "-Wl,--build-id", "-xc", "-", "-o", tree / "out"]
        subprocess.run(command, input=source, env=os.environ | {"SOURCE_DATE_EPOCH": when}, check=True)
    assert mismatches(trees)["out"].cause == causes.TIME


@pytest.mark.parametrize(("status", "quoted"), [(1, True), (2, False)])
def test_diffoscope_is_quoted_where_it_is_installed_and_works(trees, tmp_path, monkeypatch, status, quoted):
    (tmp_path / "diffoscope").write_text(f"#!/bin/sh\necho ---; echo +++; echo insight; exit {status}\n")
    (tmp_path / "diffoscope").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path))
    detail = differ(trees, "\0a", "\0b").detail
    assert "offset 1 " in detail and detail.endswith("diffoscope:\ninsight") == quoted


CONTENTS = st.lists(st.sampled_from([b"a", b"1", b"\n", b"\r", b"\0", b"\xc3\xa9", b"\xff", b"x" * 90]))


@given(CONTENTS, CONTENTS)
def test_two_files_mismatch_exactly_when_their_bytes_differ(old, new):
    with tempfile.TemporaryDirectory() as one, tempfile.TemporaryDirectory() as other:
        with pytest.MonkeyPatch.context() as patch:
            patch.setenv("PATH", "")
            found = differ((Path(one), Path(other)), b"".join(old), b"".join(new))
        assert bool(found) == (old != new)
