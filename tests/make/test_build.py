"""A build gives what plain make gives, but no stale file, even where the makefile is wrong."""

import os
import shutil
import signal
import time
from contextlib import suppress

import pytest

from tests.build_files import edit
from tests.ninja.running import age

PROGRAM = """
    app: main.o libutil.a
        $(CC) $(LDFLAGS) -o $@ $^
    libutil.a: util.o extra.o
        $(AR) rc $@ $?
        ranlib $@
    clean:
        rm -f app *.o *.a
    install: app
        cp app $(DESTDIR)
"""
SOURCES = {
    "main.c": "int util(void), extra(void);\nint main(void) { return util() + extra(); }\n",
    "util.c": '#include "util.h"\nint util(void) { return BASE; }\n',
    "extra.c": "#ifndef EXTRA\n#define EXTRA 0\n#endif\nint extra(void) { return EXTRA; }\n",
    "util.h": "#define BASE 1\n",
}


def test_edits_and_flags_rerun_what_they_reach_and_results_come_back(project, tmp_path):
    project.makefile(PROGRAM)
    project.files(SOURCES)
    project.run("make")
    project.write("util.h", "#define BASE 2\n")
    assert project.is_up_to_date()  # the fault
    project.record()
    project.run("./app", code=2)

    project.write("util.h", "#define BASE 3\n")
    assert project.record().ran == {"util.o", "libutil.a", "app"}
    assert project.record("LDFLAGS=-s").ran == {"app"}
    project.record("CFLAGS=-DEXTRA=10")
    project.run("./app", code=13)

    project.write("util.h", "#define BASE 2\n")
    assert project.record("clean").statuses == {"clean": "ran-outside"}
    assert not (project / "app").exists()
    installed = project.record("install", f"DESTDIR={tmp_path}/installed")
    assert installed.statuses["install"] == "ran-outside" and installed.statuses["util.o"] == "shallow-hit"
    project.run(tmp_path / "installed", code=2)

    os.utime(project / "main.c")
    assert project.record().ran == set()
    assert project.is_up_to_date()
    assert project.verify("--mode", "record").report["mismatches"] == []


def test_a_no_op_notices_what_only_make_can_see(project):
    project.makefile("""
        out:
            echo $(wildcard *.in) $(SEEN) $(FROM_ENV) > $@
        SEEN := $(shell cat seen)
    """)
    project.write("seen", "1")
    project.build()
    assert project.build().ran == set()
    project.write("seen", "2")
    project.build()
    assert project.read("out") == "2\n"
    project.write("a.in")
    project.build()
    assert project.read("out") == "a.in 2\n"
    project.build(env={"FROM_ENV": "set"})
    assert project.read("out") == "a.in 2 set\n"


def test_the_makefiles_shell_and_flags_are_used(project):
    project.makefile("""
        SHELL := bash
        .SHELLFLAGS := -eu -o pipefail -c
        MAKEFLAGS += --warn-undefined-variables --no-builtin-rules
        .ONESHELL:
        all: shell.txt python.txt
        shell.txt:
            words=(one two)
            echo $${words[1]} $(SHELL) > $@
        python.txt:
            $(MAKE) -f python.mk
        piped:
            false | cat
            touch $@
    """)
    project.makefile("SHELL = python3\npython.txt:\n    open('$@', 'w').write(str(6 * 7))\n", "python.mk")
    assert "warning" not in project.build().stderr
    assert (project.read("shell.txt"), project.read("python.txt")) == ("two bash\n", "42")
    project.makefile("SHELL = ./own\nexport FOR_SCRIPT\nown.txt: own\n    $@\n", "own.mk")
    project.write("own", '#!/bin/sh\necho "$1 $FOR_SCRIPT" > "$2"\n', executable=True)
    project.build("-f", "own.mk", env={"FOR_SCRIPT": "set"})
    assert project.read("own.txt") == "-c set\n"
    assert project.build("piped", code=1).statuses == {"piped": "failed"}


def test_makefiles_are_remade_and_read_again(project):
    text = """
        include settings.mk
        out:
            echo $(VALUE) {word} > $@
        settings.mk: settings.in
            cat $< extra.in > $@
        Makefile: Makefile.in
            cp $< $@
    """
    project.makefile(text.format(word="old"), "Makefile.in")
    age(project / "Makefile.in")
    project.makefile(text.format(word="old"))
    project.files({"settings.in": "VALUE = 1\n", "extra.in": ""})
    first = project.record()
    assert project.read("out") == "1 old\n" and "Makefile" not in first.ran
    assert first.violations == {("settings.mk", "undeclared-read", "extra.in")}
    project.write("extra.in", "VALUE = 2\n")
    age(project / "Makefile")
    project.makefile(text.format(word="new"), "Makefile.in")
    assert project.record().statuses["Makefile"] == "ran"
    assert project.read("out") == "2 new\n"


def test_phony_forced_and_ignored_lines_behave_as_under_make(project):
    project.makefile("""
        .PHONY: phony
        all: phony untargeted forced ignored captured temporary copy
        phony untargeted:
            echo ran >> $@.log
        forced: FORCE
            echo ran >> $@
        FORCE:
        ignored:
            -echo partial > $@; exit 1
        captured: FORCE
            $(MAKE) say > $@
        copy: FORCE
            cp -u original $@
        say:
            @echo said
        temporary:
            echo kept > ../between-lines
            cp ../between-lines $@
    """)
    for content in ("old", "new"):
        edit(project, "original", content)
        project.build()
        assert project.read("copy") == content
    assert [project.read(name) for name in ("phony.log", "untargeted.log", "forced")] == ["ran\nran\n"] * 3
    assert [project.read(name) for name in ("ignored", "captured", "temporary")] == [
        "partial\n",
        "said\n",
        "kept\n",
    ]


def test_nothing_that_the_user_wrote_is_lost(project):
    project.makefile("""
        all: config.h notes.txt edited.txt
        config.h:
            cp config.def.h $@
        notes.txt: more.txt
            cat $< >> $@
        edited.txt: more.txt
            cat $< hidden > $@
    """)
    project.files({"config.def.h": "default", "config.h": "mine", "more.txt": "1", "hidden": ""})
    edit(project, "notes.txt", "mine ")
    project.record()
    assert (project.read("config.h"), project.read("notes.txt")) == ("mine", "mine ")
    edit(project, "edited.txt", "by hand")
    edit(project, "hidden", "changed")
    edit(project, "config.def.h", "another default")
    assert any(warning.startswith("edited.txt") for warning in project.record().report["warnings"])
    assert (project.read("config.h"), project.read("edited.txt")) == ("mine", "by hand")

    edit(project, "more.txt", "2")
    project.record()
    project.record()
    kept = [project.read(name) for name in ("config.h", "notes.txt", "edited.txt")]
    assert kept == ["mine", "mine 2", "2changed"]


def test_half_an_output_that_plain_make_left_is_not_passed_as_audited(project):
    project.makefile("out: in\n    grep good in > $@\n")
    project.write("in", "good")
    project.build()
    edit(project, "in", "bad")
    project.run("make", code=2)
    assert "not audited" in project.build().target("out")["error"]


def test_errors_are_makes_own(project):
    project.makefile("out: in\n    echo half > $@\n    exit 7\nother: absent\n    true\n")
    project.write("in")
    failed = project.build(code=1).target("out")
    assert (failed["status"], failed["error"]) == ("failed", "exit status 7")
    assert project.read("out") == "half\n"
    assert "No rule to make target 'absent', needed by 'other'" in project.build("other", code=1).stderr
    assert "No rule to make target 'typo'" in project.build("typo", code=2).stderr
    project.write("Makefile", "all:\n  spaces\n")
    assert "Makefile:2: *** missing separator" in project.build(code=2).stderr


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_build_leaves_no_make_and_its_half_output_is_made_again(project, number):
    project.makefile("""
        top:
            $(MAKE) out
        out: done
            echo half > $@
            echo waiting; exec sleep 600
        done:
            touch $@
    """)
    process = project.start("build")
    assert any(b"waiting" in line for line in process.stderr)
    process.send_signal(number)
    project.finish(process, code=130 if number == signal.SIGINT else -number)
    deadline = time.monotonic() + 30
    while _has_process_in(project.root):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    assert (project / "done").exists()
    project.makefile("out: done\n    echo whole > $@\n")
    project.build()
    assert project.read("out") == "whole\n"


def _has_process_in(folder):
    for pid in filter(str.isdigit, os.listdir("/proc")):
        with suppress(OSError):
            if os.readlink(f"/proc/{pid}/cwd") == str(folder):
                return True
    return False


def test_a_plan_and_explain_write_nothing_and_lost_results_are_made_again(project):
    project.makefile("b: a\n    cp a b\na: in\n    cp in a\n")
    project.write("in", "1")
    project.build()
    project.write("in", "2")
    told = project.hermetic("explain", "b").stdout
    assert "its dependency a would run first" in told and "in changed" in told
    project.hermetic("build", "--plan")
    assert project.read("b") == "1"
    assert {"a", "b"} <= set(project.hermetic("targets").stdout.split())

    project.write("in", "1")
    for name in ("a", "b"):
        (project / name).unlink()
    for folder in ("cas/blob", "build/cache"):
        shutil.rmtree(project / ".hermetic" / folder)
    assert "a" in project.build().ran
    assert project.read("b") == "1"


def test_a_build_folder_elsewhere_and_a_generated_source_that_was_shipped(project, tmp_path):
    text = "VPATH = src\n$(OUT)/out: parser.c\n    mkdir -p $(OUT)\n    cp $< $@\n"
    project.makefile(f"{text}parser.c: parser.y\n    no-such-generator $< > $@\n", "mk/rules.mk")
    project.files({"src/parser.y": "", "src/parser.c": "shipped"})
    project.build("-f", "mk/rules.mk", f"OUT={tmp_path}/elsewhere")
    assert (tmp_path / "elsewhere/out").read_text() == "shipped"
    assert not (project / "parser.c").exists()


@pytest.mark.parametrize("prerequisite", ["table", ""])
def test_a_file_that_a_rule_no_longer_writes_can_be_its_source(project, prerequisite):
    project.makefile("out:\n    echo kept > table; touch out\n")
    project.build()
    project.makefile(f"out: {prerequisite}\n    cp table out\n")
    project.record()
    assert (project.read("out"), project.read("table")) == ("kept\n", "kept\n")


def test_verify_blames_only_the_rule_that_differs(project):
    project.makefile("""
        all: a.out clock
        %.mid: %.in
            cp $< $@
        %.out: %.mid
            cat $< >> $@
        clock: clock.py
            touch $@
            python3 $< >> $@
    """)
    project.files({"a.in": "a", "clock.py": "import json, time\nprint(time.time_ns())\n"})
    result = project.verify(code=4)
    assert [(each["target"], each["path"]) for each in result.report["mismatches"]] == [("clock", "clock")]
    assert result.target("a.out")["verified"] and not (project / "a.mid").exists()


def test_watch_follows_sources_and_sub_makefiles(project):
    project.makefile("all:\n    $(MAKE) -C sub\n")
    project.makefile("out:\n    cat in > $@\n", "sub/Makefile")
    project.write("sub/in", "1")
    process = project.start("build", "--mode", "record", "--watch")

    def wait_for(content):
        assert any(b"watching" in line and project.read("sub/out") == content for line in process.stderr)

    try:
        wait_for("1")
        project.write("sub/in", "2")
        wait_for("2")
        project.makefile("out:\n    cat in in > $@\n", "sub/Makefile")
        wait_for("22")
    finally:
        process.send_signal(signal.SIGINT)
        project.finish(process, code=None)


def test_a_stamp_follows_what_its_recipe_reads_and_a_stale_folder_is_named(project):
    project.makefile("""
        out: made.h folder
            cat made.h folder/copy > $@
        made.h: stamp
            test -f $@
        stamp: in
            echo $(WORD) | cat - $< hidden > new
            cmp -s new made.h || mv new made.h
            rm -f new; touch $@
        folder:
            mkdir $@; cp hidden $@/copy
    """)
    project.files({"in": "in ", "hidden": "1"})
    project.run("make", "made.h")
    faults = {(target, "undeclared-read", "hidden") for target in ("stamp", "folder")}
    assert project.record().violations == faults
    project.write("hidden", "2")
    result = project.record()
    assert result.violations == faults and project.read("out") == "\nin 21"
    assert [warning.split()[0] for warning in result.report["warnings"]] == ["folder"]  # its mkdir would fail
    project.record("WORD=word")
    assert project.read("out") == "word\nin 21"


def test_everyday_makefiles_give_what_plain_make_gives(project):
    project.makefile("""
        again: tidy out linked
        tidy:
            sleep 0.2; rm -f out
        out: write.sh
            sh write.sh > $@
        linked: write.sh
            echo through > $@
        check:
            echo why > test.log; false
    """)
    project.files({"real": "old", "write.sh": "echo $RELEASE"})
    os.utime(project / "real", (0, 0))
    (project / "linked").symlink_to("real")
    for _ in range(2):  # with no -j, `tidy` ends before `out` starts
        project.build(env={"RELEASE": "3"})
        assert (project.read("out"), project.read("real")) == ("3\n", "through\n")
    assert (project / "linked").is_symlink()
    assert project.audit("tidy").ran == {"tidy"} and not (project / "out").exists()
    project.build("check", code=1)
    assert project.read("test.log") == "why\n"


def test_writes_outside_the_project_and_in_git_are_kept(project):
    project.makefile("""
        all: deploy hooks
        deploy:
            mkdir -p ../site; cp Makefile ../site/
        hooks:
            touch .git/hooks/pre-commit $@
    """)
    project.run("git", "init", "-q")
    project.write(".git/hooks/sample")
    assert project.build().report["warnings"] == []
    assert (project / "../site/Makefile").exists() and (project / ".git/hooks/pre-commit").exists()


def test_install_may_copy_under_any_name_and_a_patch_is_applied_once(project, tmp_path):
    project.makefile("""
        .PHONY: install headers
        install: headers
        headers: patched
            mkdir -p $(PREFIX); cp file $(PREFIX)/
        patched:
            grep -q old file
            sed -i s/old/new/ file; touch $@
    """)
    project.write("file", "old\n")
    project.record("patched")
    project.write("file", "new\nmine\n")
    assert project.record("install", f"PREFIX={tmp_path}/prefix").statuses["headers"] == "ran-outside"
    assert (tmp_path / "prefix/file").read_text() == "new\nmine\n"


def test_find_in_a_makefile_meets_no_copy_in_the_store(project):
    project.makefile("""
        out: $(sort $(shell find . -name '*.part') ./made.part)
            cat $^ > $@
        made.part:
            echo made > $@
    """)
    for content in ("1\n", "2\n"):
        project.write("a.part", content)
        project.build()
        assert project.read("out") == f"{content}made\n"
    assert sorted(project.run("find", ".", "-name", "*.part").stdout.split()) == ["./a.part", "./made.part"]
