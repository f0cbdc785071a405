"""`hermetic exec` gives a command's own files, output and status, from the cache where that is the same."""

import os
import shutil
import signal
import subprocess

import pytest

from tests.workspace import HERMETIC

CONFIGURE = """#!/bin/sh
test -f template || exit 1
echo checking; echo mind >&2
if echo '#include <extra.h>' | cc -E -I"$1" - >/dev/null 2>&1; then have=yes; else have=no; fi
mkdir -p made; sed "s/@HAVE@/$have/" template > made/settings
"""


@pytest.fixture
def checkout(project, tmp_path):
    project.env["HERMETIC_STORE"] = str(tmp_path / "store")

    def fresh():
        shutil.rmtree(project.root)
        project.files({"configure": CONFIGURE, "template": "extra = @HAVE@\n"})

    fresh()
    return fresh


def test_a_fresh_checkout_is_a_hit_until_a_header_appears(project, checkout, tmp_path):
    (headers := tmp_path / "include").mkdir()
    words = "--", "./configure", headers
    assert "not cached" in project.hermetic("exec", "--require-cached", *words, code=1).stderr
    project.hermetic("exec", *words)
    checkout()
    replayed = project.hermetic("exec", "--require-cached", *words)
    assert (replayed.stdout, replayed.stderr) == ("checking\n", "mind\n")
    assert project.read("made/settings") == "extra = no\n"
    (headers / "extra.h").touch()
    project.hermetic("exec", *words)
    assert project.read("made/settings") == "extra = yes\n"


def test_a_failure_a_signal_and_a_missing_program_are_the_command_s_own(project):
    project.write("in")
    for _ in range(2):
        project.hermetic("exec", "--", "sh", "-c", "cat in; echo ran >> count; exit 7", code=7)
    assert project.read("count") == "ran\nran\n"
    project.hermetic("exec", "--", "sh", "-c", "kill $$", code=-signal.SIGTERM)
    assert "nowhere" in project.hermetic("exec", "--", "nowhere", code=127).stderr


def test_a_program_that_comes_earlier_on_the_path_is_run(project, tmp_path):
    project.write("in", "text")
    project.env["PATH"] = f"{tmp_path}/bin:{project.env['PATH']}"
    assert project.hermetic("exec", "--", "cat", "in").stdout == "text"
    project.write("../bin/cat", "#!/bin/sh\necho other\n", executable=True)
    assert project.hermetic("exec", "--", "cat", "in").stdout == "other\n"


def test_input_that_has_yet_to_come_is_read(project):
    project.write("in", "text ")
    words = "exec", "--", "sh", "-c", "cat in; cat"
    project.hermetic(*words)
    process = project.start(*words, stdin=subprocess.PIPE)
    assert process.stdout.read(5) == b"text "
    assert process.communicate(b"typed")[0] == b"typed"


def test_a_touched_file_is_seen_by_a_command_that_compares_times(project):
    project.files({"a": "", "b": ""})
    words = "exec", "--", "sh", "-c", "if [ a -nt b ]; then echo a; else echo b; fi > out"
    for newer, older in ("ab", "ba"):
        os.utime(project / older, (1, 1))
        os.utime(project / newer)
        project.hermetic(*words)
        assert project.read("out") == f"{newer}\n"


def test_verify_covers_it_with_no_build_file_and_stores_no_value(project, checkout, tmp_path):
    project.env["TOKEN"] = "secret-value"
    project.hermetic("exec", "--", "./configure", ".", "secret-value")
    project.hermetic("exec", "--", "sh", "-c", "pwd | cat - template > place")
    report = project.verify().report
    assert [each["verified"] for each in report["targets"]] == [True, False]
    assert [each["kind"] for each in report["findings"]] == ["depends-on-path"]
    assert not any(
        b"secret-value" in file.read_bytes() for file in (tmp_path / "store").rglob("*") if file.is_file()
    )
    project.write("../other/configure", CONFIGURE, executable=True)
    project.write("../other/template", project.read("template"))
    words = [*HERMETIC, "exec", "--require-cached", "--", "./configure", ".", "secret-value"]
    subprocess.run(words, cwd=tmp_path / "other", env=project.env, check=True, stdin=subprocess.DEVNULL)
    project.write("template", "edited")
    assert "template has changed" in "".join(project.verify().report["warnings"])


def test_a_mismatch_is_found_again_until_a_baseline_accepts_it(project):
    project.write("in")
    project.hermetic("exec", "--", "sh", "-c", "date +%N | cat in - > out")
    for _ in range(2):
        project.verify(code=4)
    project.verify("--write-baseline", "known.json")
    project.verify("--baseline", "known.json")
