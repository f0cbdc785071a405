"""`hermetic-make`, with the make that it stands in for as the judge. Each test runs with two releases."""

import os
import shlex
import shutil
import sys
from pathlib import Path

import pytest

from tests.build_files import edit
from tests.make.projects import STAND_IN

NEWER = Path(sys.prefix, "make-4.4.1/bin")  # ./dev test installs it
MAKEFILE = """
    $(info reading $(MAKELEVEL))
    all: out sub
    out: in
        @echo to stderr >&2
        cat in hidden > $@
    sub:
        +$(MAKE) -f Makefile inner
    inner: ; echo $(MAKEFLAGS) | tr -d 0-9 | sed s,/[^\\ ]*,,g
    fails: ; -false
        no-such-program
    killed: ; echo half > $@; kill -TERM $$$$
    own-flags: .SHELLFLAGS = -xc
    own-flags: ; true; true
    environment: ; @env | grep -v -e ^_= -e ^PWD= | sort
"""


@pytest.fixture(autouse=True, params=["system", "4.4.1"])
def release(request, project):
    if request.param == "4.4.1":
        project.env["PATH"] = f"{NEWER}:{project.env['PATH']}"
        assert "4.4.1" in project.run("make", "--version").stdout


@pytest.mark.parametrize(
    "words",
    [
        *("", "-n", "-q", "-t", "-B", "-W in", "-s -j2 -O sub", "-C . -f Makefile out", "--version"),
        *("-k fails absent out", "killed", "own-flags", "environment A=b", "--nonsense", "-f absent"),
    ],
)
def test_output_status_and_files_are_makes(project, words):
    def outcome(*program):
        for entry in project.root.iterdir():
            shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
        project.makefile(MAKEFILE)
        project.files({"in": "1", "hidden": "2"})
        runs = [project.run(*program, *words.split(), code=None) for _ in range(2)]
        files = sorted({*os.listdir(project.root)} - {".hermetic"})
        return [(run.returncode, run.stdout, run.stderr) for run in runs], files

    assert outcome(*STAND_IN) == outcome("make")


def test_a_sub_makes_step_is_never_stale(project):
    project.makefile("all:\n    cd sub && $(MAKE) -s\n")
    project.makefile("out: in\n    cat in hidden > $@\n", "sub/Makefile")
    project.files({"sub/in": "", "sub/hidden": "1"})
    project.make()
    edit(project, "sub/hidden", "2")
    assert project.make("-j2").stderr == "" and project.read("sub/out") == "2"


def test_it_shares_a_parents_jobserver_and_gives_its_own_to_a_step(project):
    # Each half waits for the other, so they end only if they run at the same time.
    project.makefile("both: a b\na:\n    +echo > fifo\nb:\n    +read line < fifo\n", "inner.mk")
    os.mkfifo(project / "fifo")
    project.makefile(f"all:\n    +{shlex.join(STAND_IN)} -f inner.mk\nscript:\n    +./script.sh\n")
    project.write("script.sh", "#!/bin/sh\nexec make -f inner.mk\n", executable=True)
    assert project.run("timeout", "60", "make", "-j3").stderr == ""
    assert project.run("timeout", "60", *STAND_IN, "-j3", "script").stderr == ""


def test_a_terminal_gets_colour_and_one_line_for_new_violations(project):
    project.makefile("a.o: a.c\n    cc -Wall -c a.c\n")
    project.files({"a.c": '#include "a.h"\nstatic int unused;\n', "a.h": ""})

    def on_terminal():
        return project.run("script", "-qec", shlex.join(STAND_IN), os.devnull, env={"TERM": "xterm"}).stdout

    first = on_terminal()
    assert "\x1b[" in first and "1 new violation; run `hermetic audit -f Makefile`" in first
    (project / "a.o").unlink()
    again = on_terminal()
    assert "\x1b[" in again and "violation" not in again


def test_another_make_is_named_once_and_left_to_build(project, tmp_path):
    real = shutil.which("make", path=project.env["PATH"])
    project.write("../other/make", f'#!/bin/sh\nexec {real} "$@"\n', executable=True)
    project.makefile(f"all:\n    @{shlex.join(STAND_IN)} -s out\nout:\n    touch $@\n")
    done = project.make(env={"PATH": f"{tmp_path}/other:{project.env['PATH']}"})
    assert done.stderr.count("is not GNU make 4.3 or later") == 1 and (project / "out").exists()


def test_under_fakeroot_a_step_sets_owners(project):
    project.makefile("pack.tar:\n    touch f; chown 5:6 f; tar cf $@ f\n")
    project.run("fakeroot", *STAND_IN)
    assert " 5/6 " in project.run("tar", "--numeric-owner", "-tvf", "pack.tar").stdout


def test_it_serves_as_cmakes_make_program(project):
    program = project.write("../bin/hermetic-make", f'#!/bin/sh\nexec {shlex.join(STAND_IN)} "$@"\n', True)
    command = "add_custom_command(OUTPUT made DEPENDS in COMMAND cat ../in ../hidden > made)"
    head = "cmake_minimum_required(VERSION 3.16)\nproject(p NONE)"
    project.write("CMakeLists.txt", f"{head}\n{command}\nadd_custom_target(it ALL DEPENDS made)\n")
    project.files({"in": "", "hidden": "1"})
    project.run("cmake", "-B", "build", f"-DCMAKE_MAKE_PROGRAM={program.resolve()}")
    project.run("cmake", "--build", "build")
    edit(project, "hidden", "2")
    project.run("cmake", "--build", "build")
    assert project.read("build/made") == "2"
