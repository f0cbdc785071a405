"""A result goes to another path only if it was reproduced at one, and is then what a run would give."""

import shutil
from functools import partial

import pytest

from tests.make.projects import MakeProject

SOURCES = {"a.c": '#include <stdio.h>\n#include "a.h"\n#warning mind\nint a;\n', "a.h": "", ".git/HEAD": ""}


@pytest.fixture
def clone(project, tmp_path):
    project.files(SOURCES)
    project.env["HERMETIC_STORE"] = str(tmp_path / "store")

    def at(name):
        other = MakeProject(tmp_path / name)
        other.files(SOURCES | {path: project.read(path) for path in ("Makefile",)})
        other.env = project.env
        return other

    return at


@pytest.mark.parametrize("compiler", ["gcc", "clang"])
def test_an_object_its_depfile_and_its_warning_are_as_a_run_would_leave_them(project, clone, compiler):
    flags = "-g -ffile-prefix-map=$(CURDIR)=. -MD -MP"
    project.makefile(f"a.o: a.c a.h\n    @echo compiling\n    {compiler} {flags} -c $(CURDIR)/a.c -o $@\n")
    project.build()
    assert clone("unverified").build().ran == {"a.o"}
    project.verify()
    for name in ("b", "deep/er/and-a-good-deal-longer-than-the-first"):
        other = clone(name)
        replayed = other.make()
        files = [(other / name).read_bytes() for name in ("a.o", "a.d")]
        assert other.build().target("a.o")["verified"]
        plain = other.run("make", "-B")
        assert files == [(other / name).read_bytes() for name in ("a.o", "a.d")]
        assert (replayed.stdout, replayed.stderr) == (plain.stdout, plain.stderr) and name in plain.stderr


@pytest.mark.parametrize(
    "recipe",
    [
        "cc -w -g -gz -c a.c -o $@",
        "pwd | cksum - a.h > $@",
        "basename $(CURDIR) | cat - a.h > $@",
        "cat a.h > $@; pwd | cksum",
        "pwd | cat - a.h > scratch\n    cat a.h > $@; cksum < scratch >> $@; rm scratch",
    ],
)
def test_what_rests_on_the_path_is_run_again(project, clone, recipe):
    project.makefile(f"out: a.c a.h\n    {recipe}\n")
    project.verify()
    other = clone("other")
    replayed, made = other.make().stdout, (other / "out").read_bytes()
    assert other.run("make", "-B").stdout == replayed and (other / "out").read_bytes() == made


def test_a_result_that_trips_over_an_awkward_path_is_kept_from_one(project, clone, tmp_path):
    project.makefile("""
        .PHONY: all
        all: 1.o 2.o 3.o
        1.o: FLAGS = -g -ffile-prefix-map=$(CURDIR)=.
        2.o: FLAGS = -MD -I$$PWD
        3.o: FLAGS = -g -ffile-prefix-map=$$PWD=.
        %.o: a.c a.h
            @clang -w $(FLAGS) -c a.c -o $@
    """)
    result = project.verify("-j2")
    assert all(result.target(f"{number}.o")["verified"] for number in (1, 2, 3))
    (tmp_path / "link").symlink_to("real")
    (tmp_path / "real").mkdir()
    for name in ("link/other", "with space", "label=x"):
        other, outcomes = clone(name), []
        for make in (other.make, partial(other.run, "make")):
            status = make("-k", code=None, env={"PWD": str(other.root)}).returncode
            outcomes.append((status, {path: path.read_bytes() for path in other.root.glob("*.[od]")}))
            other.run("sh", "-c", "rm -f *.[od]")
        assert outcomes[0] == outcomes[1]


def test_cmake_s_makefiles_are_verified_and_shared(project, tmp_path):
    lists = "project(p C)\nadd_compile_options(-w)\nadd_library(a SHARED a.c)\n"
    lists += "target_include_directories(a PUBLIC .)\nset_target_properties(a PROPERTIES VERSION 1.2)\n"
    project.env["HERMETIC_STORE"] = str(tmp_path / "store")
    for top in ("one", "second"):
        project.files({f"{top}/{name}": text for name, text in (SOURCES | {"CMakeLists.txt": lists}).items()})
        project.run("cmake", "-S", top, "-B", f"{top}/build")
    project.make("-C", "one/build")
    project.verify(cwd="one/build")
    statuses = project.build(cwd="second/build").statuses
    assert [status for name, status in statuses.items() if name.endswith(".o")] == ["shallow-hit"], statuses


def test_a_path_that_is_written_in_a_file_is_not_moved(project, clone):
    project.makefile("out: script a.h\n    sh script > $@\n")
    script = f"cat {project.root}/a.h\n"
    project.write("script", script)
    project.verify()
    other = clone("other")
    other.write("script", script)
    project.write("a.h", "changed since")
    other.make()
    assert other.read("out") == "changed since"


def test_a_file_above_the_other_checkout_is_found(project, clone, tmp_path):
    project.makefile("out: a.h\n    cat a.h > $@; [ ! -e ../settings ] || cat ../settings >> $@\n")
    project.verify()
    assert clone("bare/other").build().ran == set()
    other = clone("furnished/other")
    (tmp_path / "furnished/settings").write_text("set")
    other.make()
    assert other.read("out") == "set"


def test_each_line_of_a_recipe_is_a_hit_even_in_a_path_with_a_space(project, clone):
    project.makefile("out: a.c\n    sort a.c > $@.tmp\n    test -f a.c && uniq $@.tmp > $@\n    rm $@.tmp\n")
    project.verify()
    other = clone("my clone")
    other.build("--require-cached")
    assert other.read("out") == project.read("out") and not (other / "out.tmp").exists()


def test_cmake_s_objects_are_hits_with_the_build_folder_beside_the_sources(project, tmp_path):
    lists = (
        "project(p C)\nadd_compile_options(-w)\nadd_library(a a.c)\ntarget_include_directories(a PUBLIC .)\n"
    )
    project.files(
        {f"one/src/{name}": SOURCES[name] for name in ("a.c", "a.h")} | {"one/src/CMakeLists.txt": lists}
    )
    shutil.copytree(project / "one", project / "second")
    project.env["HERMETIC_STORE"] = str(tmp_path / "store")
    for top in ("one", "second"):
        project.run("cmake", "-GNinja", "-S", f"{top}/src", "-B", f"{top}/build")
    project.verify(cwd="one/build")
    project.build("--require-cached", cwd="second/build")
    assert f"{project.root}/second/src/a.h" in project.run("ninja", "-C", "second/build", "-t", "deps").stdout
    assert "no work" in project.run("ninja", "-C", "second/build").stdout
