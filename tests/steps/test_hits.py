"""A hit leaves what a run would have left, and happens only where a run would give the same."""

import os
import shutil

import pytest

from tests.build_files import edit
from tests.make.projects import STAND_IN

GETENV = '#include <stdio.h>\n#include <stdlib.h>\nint main(void) { puts(getenv("FLAVOUR")); }\n'


def test_a_hit_brings_back_modes_links_holes_times_and_both_streams(project):
    project.makefile("""
        out: in
            @mkdir -p $@/empty; cd $@; cp ../in file; chmod 4751 file; ln file hard; ln -s nowhere link
            @cd $@; truncate -s 8M holes; echo > dated; touch -d @1000 dated; echo said; echo warned >&2
    """)
    project.write("in", "text")

    def listing():
        return project.run("find", "out", "-printf", "%p %y %m %n %l\n").stdout.splitlines()

    project.make()
    first = listing()
    shutil.rmtree(project / "out")
    assert project.build("--plan").report["targets"][0]["tree"] is None
    replayed = project.make()
    assert (replayed.stdout, replayed.stderr) == ("said\n", "warned\n")
    assert sorted(listing()) == sorted(first)
    assert (project / "out/holes").stat().st_blocks < 100 and (project / "out/dated").stat().st_mtime == 1000
    assert (project / "out/file").stat().st_mtime_ns >= (project / "in").stat().st_mtime_ns


def test_a_clean_build_runs_no_command_again(project):
    project.makefile("out: in\n    date +%N | cat in - > $@\nclean:\n    rm out\n")
    project.write("in")
    project.make()
    first = project.read("out")
    project.make("clean")
    assert project.make("-j2").stdout == "date +%N | cat in - > out\n" and project.read("out") == first
    project.make("-B")
    assert project.read("out") != first


def test_a_variable_counts_if_a_program_holds_its_name_and_no_value_is_stored(project):
    project.write("tool.c", GETENV)
    project.run("cc", "tool.c", "-o", "tool")
    project.makefile("out: tool\n    ./tool | cksum > $@\n")

    def build(**env):
        (project / "out").unlink(missing_ok=True)
        return project.build(env={"FLAVOUR": "peppermint", "TOKEN": "secret-value"} | env).ran

    assert build() == {"out"}
    assert build(GITHUB_SHA="1", CI_JOB_ID="2", UNHEARD_OF="3") == set()
    assert build(FLAVOUR="liquorice") == {"out"}
    assert build() == set()
    stored = b"".join(file.read_bytes() for file in (project / ".hermetic").rglob("*") if file.is_file())
    assert b"FLAVOUR" in stored and b"peppermint" not in stored and b"secret-value" not in stored


@pytest.mark.parametrize(
    ("recipe", "change"),
    [
        ("cat in; test -e flag && echo flagged", "touch flag"),
        ("cat in; ls folder", "touch folder/new"),
        ("cat in link", "ln -sf other link"),
        ("cat in; stat -c %a other", "chmod 600 other"),
        ("cat in; wc -c < other", "echo more >> other"),
        ("cat in; tool", "printf '#!/bin/sh\\necho new' > ../first/tool; chmod +x ../first/tool"),
        ("cat in; date -r other", "touch -d @5000 other"),
        ("cat in; test other -ot in && echo older", "touch other"),
        ('python3 -c "import os; print(int(os.fstat(0).st_mtime))" < in', "touch -d @1500000000 in"),
        ("tar c in", "touch -d @5000 in"),
    ],
)
def test_each_kind_of_look_spoils_a_hit(project, tmp_path, recipe, change):
    project.files({"in": "in", "other": "other", "folder/old": "", "../first/.keep": ""})
    project.write("../second/tool", "#!/bin/sh\necho old\n", executable=True)
    (project / "link").symlink_to("in")
    project.env["PATH"] = f"{tmp_path}/first:{tmp_path}/second:{os.environ['PATH']}"
    os.utime(project / "other", (9000, 9000))
    project.makefile(f"out: in\n    ({recipe}; true) > $@\n")
    project.make()
    before = (project / "out").read_bytes()
    project.run("sh", "-c", f"{change}; rm out")
    project.make()
    ours = (project / "out").read_bytes()
    project.run("make", "-B")
    assert before != ours == (project / "out").read_bytes()


def test_a_damaged_blob_is_a_miss(project):
    project.makefile("out: in\n    cat in > $@\n")
    project.write("in", "whole")
    project.build()
    for blob in (project / ".hermetic/cas/blob").glob("*/*"):
        blob.chmod(0o644)
        blob.write_text("broken")
    (project / "out").unlink()
    assert project.build().ran == {"out"} and project.read("out") == "whole"


def test_a_forced_step_is_a_hit_only_once_it_is_verified(project):
    project.makefile("out: in FORCE\n    cat in > $@\nFORCE:\n")
    project.write("in")
    project.build()
    assert "out" in project.build().ran
    project.verify()
    assert "out" not in project.build().ran


def test_gc_and_fsck_keep_what_steps_need(project):
    project.makefile("out: in\n    cat in > $@\n")
    project.write("in", "1")
    project.build()
    project.hermetic("gc")
    project.hermetic("fsck")
    assert project.build().statuses == {"out": "deep-hit"}
    (project / "out").unlink()
    assert project.build().statuses == {"out": "shallow-hit"}
    project.hermetic("gc", "--max-size", "0")
    (project / "out").unlink()
    assert project.build().ran == {"out"}


def test_a_variable_counts_if_a_script_takes_all_with_its_prefix(project):
    project.makefile("out: script\n    sh script > $@\n")
    project.write("script", "env | grep ^APP_")
    for stage in ("staging", "production"):
        project.make(env={"APP_STAGE": stage})
        assert project.read("out") == f"APP_STAGE={stage}\n"
        (project / "out").unlink()


def test_a_hit_keeps_the_other_members_of_an_archive(project):
    project.makefile("lib.a: one\n    ar rc $@ one\n")
    project.files({"one": "1", "two": "2"})
    project.make()
    project.run("ar", "r", "lib.a", "two")
    edit(project, "one", "1")
    project.make()
    assert project.run("ar", "t", "lib.a").stdout == "one\ntwo\n"


def test_a_command_that_spares_an_equal_target_is_not_replayed_over_one(project):
    project.makefile("out: in\n    cmake -E copy_if_different in $@\n")
    project.write("in", "same")
    project.make()
    time = (project / "out").stat().st_mtime_ns
    edit(project, "in", "same")
    project.make()
    assert (project / "out").stat().st_mtime_ns == time


def test_a_hit_does_not_change_a_mode_that_the_command_would_keep(project):
    project.makefile("out: in\n    cp in out\n")
    for text in "1212":
        edit(project, "in", text)
        project.make()
    (project / "out").chmod(0o755)
    edit(project, "in", "1")
    project.make()
    assert (project / "out").stat().st_mode & 0o777 == 0o755


@pytest.mark.parametrize(
    "recipe",
    [
        "mkdir -p stage; cp in stage; cat stage/* > $@; rm -r stage",
        "test -d stage || mkdir stage; touch stage/z; cat in stage/* > $@; rm -r stage",
    ],
)
def test_a_hit_needs_the_steps_scratch_names_to_be_free(project, recipe):
    project.makefile(f"out: in\n    {recipe}\n")
    project.write("in", "in ")
    project.make()
    project.write("stage/more", "more")
    assert "up to date" in project.make().stdout
    (project / "out").unlink()
    project.make()
    assert project.read("out") == "in more" and not (project / "stage").exists()


def test_an_archive_rests_on_the_time_of_a_folder_in_it(project):
    project.makefile("out.tar: folder/file\n    tar cf $@ folder\n")
    project.write("folder/file")
    project.build()
    (project / "out.tar").unlink()
    os.utime(project / "folder", (1, 1))
    assert project.build().ran == {"out.tar"}


def test_a_line_that_moves_what_the_last_one_wrote_is_a_hit_too(project):
    project.makefile("out: in\n    cat in > $@.new\n    mv $@.new $@\n")
    project.write("in")
    project.build()
    (project / "out").unlink()
    project.build("--require-cached")
    assert project.is_up_to_date()


@pytest.mark.parametrize("copy", ["cp -u in copy", "tar xf copy.tar --keep-newer-files"])
def test_a_hit_spares_an_edited_file_that_the_command_would_spare(project, copy):
    project.makefile(f"out: in\n    {copy}; touch $@\n")
    project.files({"in": "default", "copy": "default"})
    project.run("sh", "-c", "touch -d 2001-01-01 in copy; tar cf copy.tar copy; touch -d 2000-01-01 copy")
    project.make()
    (project / "out").unlink()
    project.write("copy", "my edit")
    project.make()
    assert project.read("copy") == "my edit"


def test_a_hit_drops_nothing_that_went_to_another_descriptor_or_into_bytecode(project):
    project.makefile(
        "one: m.py\n    cp m.py $@; echo built >&3\ntwo: m.py\n    python3 -m compileall -q m.py; touch $@\n"
    )
    project.write("m.py")
    for _ in range(2):
        project.run("sh", "-c", 'rm -rf one two __pycache__; "$@" one two 3>../log', "sh", *STAND_IN)
        assert project.read("../log") == "built\n" and any((project / "__pycache__").iterdir())


def test_a_time_that_is_printed_counts(project):
    project.makefile("out: in\n    @pr in; touch $@\n")
    project.write("in", "text")
    for year in ("2001", "2002"):
        project.run("sh", "-c", f"rm -f out; touch -d {year}-06-06 in")
        assert f"{year}-06-06" in project.make().stdout


def test_a_placeholder_that_a_run_replaced_is_replaced_by_a_hit_too(project):
    project.makefile("out: in\n    cat in > new; mv -f new side; touch $@\n")
    for words in ((), ("--require-cached",)):
        project.run("sh", "-c", "rm -f out; echo text > in; echo placeholder > side")
        project.build(*words)
        assert project.read("side") == "text\n"
