"""`audit --fix` and `--patch` change a makefile only in ways that plain make bears out."""

import os

HEADERS = "one", "two", "three", "four", "five"
INCLUDES = "".join(f'#include "{name}.h"\n' for name in HEADERS)
SOURCES = {f"{name}.h": "" for name in HEADERS} | {
    "main.c": f"{INCLUDES}int main(void) {{ return 0; }}\n",
    "util.c": '#include "one.h"\nint util;\n',
}


def added(before, after):
    return [line for line in after.split("\n") if line and line not in before.split("\n")]


def is_due_after_edit(project, path, target):
    """Asks plain make, with nothing else changed."""
    project.run("make", target)
    assert project.is_up_to_date(target)
    return not project.is_up_to_date(f"--what-if={path}", target)


def test_a_patch_uses_the_makefiles_words_and_edits_nothing(project):
    makefile = project.makefile("""
        OUT = build/$(MODE)
        DATA := data
        NAMES = a b c d
        all: $(NAMES:%=$(OUT)/%.out) $(OUT)/joined
        $(OUT)/%.out: %.in  # caf\udce9
            mkdir -p $(@D); cat $< $(DATA)/common > $@
        $(OUT)/joined: a.in b.in
            mkdir -p $(@D); $(JOIN) > $@
        JOIN = cat $^ $(DATA)/tail
        UNSET = $(error nobody expands this)
        MODE ?= unused
    """)
    makefile.write_bytes(makefile.read_bytes().rstrip())
    project.files({f"{name}.in": name for name in "abcd"} | {"data/common": "", "data/tail": "!"})
    project.run("git", "init", "-q")
    before = makefile.read_bytes()
    result = project.audit("MODE=debug", "--patch", "../fix.diff", code=3)
    assert makefile.read_bytes() == before
    causes = [(each["subject"], len(each["violations"]), each["patched"]) for each in result.report["causes"]]
    assert causes == [("$(OUT)/%.out", 4, True), ("build/debug/joined", 1, True)]
    assert result.report["violations"][0]["fix"] == "add $(DATA)/common to the prerequisites of $(OUT)/a.out"

    project.run("git", "apply", "../fix.diff")
    assert added(os.fsdecode(before), os.fsdecode(makefile.read_bytes())) == [
        "$(OUT)/%.out: %.in $(DATA)/common  # caf\udce9",
        "# These prerequisites stay out of $^.",
        "$(OUT)/joined: .EXTRA_PREREQS += $(DATA)/tail",
    ]
    project.run("make", "MODE=release")
    assert project.read("build/release/joined") == "ab!"
    assert not project.is_up_to_date("MODE=release", "--what-if=data/tail", "build/release/joined")
    project.audit("MODE=release", "--patch", "../fix.diff")
    assert project.read("../fix.diff") == ""


def test_many_headers_get_depfiles_from_a_written_rule_or_a_built_in_one(project):
    project.files(SOURCES)
    rules = "OBJS = main.o util.o\napp: $(OBJS)\n    $(CC) -o $@ $^\nclean:\n    $(RM) app *.o\n"
    shared = ["\t$(RM) $(OBJS:.o=.d)", "-include $(OBJS:.o=.d)"]
    for rule, flags in {
        ".c.o:\n    $(CC) $(CPPFLAGS) -c $<\n": "\t$(CC) $(CPPFLAGS) -MMD -MP -c $<",
        "": "$(OBJS): override CPPFLAGS += -MMD -MP",
    }.items():
        before = project.makefile(rules + rule).read_text()
        project.audit("--fix", "CPPFLAGS=-DGIVEN")
        assert sorted(added(before, project.read("Makefile"))) == sorted([flags, *shared])
        assert is_due_after_edit(project, "five.h", "main.o")
        project.run("make", "clean")
        assert not [*project.root.glob("*.d")]


def test_missing_edges_and_a_sub_make_are_mended_together(project):
    project.makefile("""
        all: made.txt obj folders obj/user.txt other/file
            $(MAKE) -C sub
        made.txt:
            echo made > $@
        obj:
            mkdir $@
        folders:
            mkdir -p other
        obj/user.txt:
            cp made.txt $@
        other/file:
            touch $@
        .PHONY: all folders
    """)
    project.makefile("out:\n    cat ../parts/*.txt > $@\n", "sub/Makefile")
    project.files({f"parts/{name}.txt": name for name in HEADERS} | {".git/HEAD": ""})
    project.audit("--fix")
    assert project.read("sub/Makefile").startswith("out: $(wildcard ../parts/*.txt)\n")
    project.run("rm", "-r", "made.txt", "obj", "other")
    project.run("make", "obj/user.txt", "other/file")
    assert project.read("obj/user.txt") == "made\n"


def test_a_remedy_that_changes_an_output_gives_way_to_another_or_to_advice(project):
    project.makefile("""
        all: random first counted
        random: in
            (cat in extra; od -N8 /dev/urandom) > $@
        first:
            echo "$<" | cat - hidden > $@
        counted:
            grep -c 'secre[t]' Makefile | cat - secre? > $@
    """)
    project.files({"in": "", "extra": "", "hidden": "", "secret": ""})
    before = project.read("Makefile")
    result = project.audit("--fix", code=3)
    assert result.violations == {("counted", "undeclared-read", "secret")}
    assert "left as advice: with it, a clean parallel build gives another counted" in result.stderr
    lines = added(before, project.read("Makefile"))
    assert lines[::2] == ["random: in extra", "first: .EXTRA_PREREQS += hidden"]


def test_a_proof_cannot_write_outside_its_copy(project, tmp_path):
    log = tmp_path / "log"
    makefile = project.makefile(f"""
        all: out
            echo ran >> {log}
        out:
            cat hidden > {project.root}/out
    """)
    project.write("hidden", "1")
    before = makefile.read_text()
    result = project.audit("--fix", code=3)
    assert "left as advice" in result.stderr and "Read-only file system" in result.stderr
    assert (makefile.read_text(), log.read_text(), project.read("out")) == (before, "ran\n", "1")


def test_a_generated_makefile_is_never_edited(project):
    rule = "out:\n\tcat hidden > $@\n"
    project.write("hidden")
    for files, place in [
        ({"Makefile": rule, ".gitignore": "/Makefile", ".git/HEAD": ""}, None),
        ({".gitignore": "", "Makefile": f"# Generated by setup.sh\n{rule}"}, None),
        ({"Makefile": f"srcdir = .\n{rule}", "Makefile.in": f"\nsrcdir = @srcdir@\n{rule}"}, "Makefile.in:3"),
    ]:
        project.files(files)
        result = project.audit("--fix", code=3)
        assert {name: project.read(name) for name in files} == files
        assert "no line in a hand-written makefile" in result.stderr
        assert not place or f"{place}: add $(srcdir)/hidden to the prerequisites of out" in result.stderr


def test_a_baseline_outlives_the_build_folder_and_a_new_include_is_pointed_at(project):
    project.makefile("""
        all: $(OUT)/main.o $(OUT)/util.o
        $(OUT)/%.o: %.c
            mkdir -p $(@D); $(CC) -c $< -o $@
    """)
    project.files(SOURCES | {"new.h": "", ".git/HEAD": ""})
    project.audit("OUT=debug", "--write-baseline", "known")
    assert project.audit("OUT=opt/x", "--baseline", "known").report["stale"] == []

    project.write("util.c", '// new.h is needed below\n#include "one.h"\n#include "new.h"\n')
    github = {"GITHUB_ACTIONS": "true", "GITHUB_STEP_SUMMARY": str(project / "summary")}
    result = project.audit("OUT=opt/x", "--baseline", "known", code=3, env=github)
    assert result.violations == {("opt/x/util.o", "undeclared-read", "new.h")}
    assert "\n::warning file=util.c,line=3," in result.stderr
    assert "add new.h to the prerequisites of $(OUT)/util.o" in project.read("summary")


def test_a_build_lists_violations_once_even_if_plain_make_did_the_work(project):
    project.makefile("all: a.out b.out\n%.out:\n    cat common > $@\n")
    project.write("common")
    project.run("make")
    first, again = project.record(), project.record()
    assert first.stderr.count("fix:") == 1
    assert "fix:" not in again.stderr and "2 violations as before, for common" in again.stderr
    assert again.report["violations"] == first.report["violations"]
