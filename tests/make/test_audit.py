"""The audit names the faults that plain make would show, and no others."""

import json

import pytest

FAULTY = """
    all: {order}
    app: main.o util.o
        $(CC) -o $@ $^
    version.h: version.txt
        echo "#define VERSION $$(cat $< suffix.txt)" > $@
    main.o: main.c
        $(CC) -MMD -c $<
    -include main.d
"""
SOURCES = {
    "main.c": '#include "version.h"\n#include "util.h"\nint main(void) { return VERSION + util(); }\n',
    "util.c": '#include "util.h"\nint util(void) { return BASE; }\n',
    "util.h": "#define BASE 2\nint util(void);\n",
    "version.txt": "1",
    "suffix.txt": "0",
}
FAULTS = {
    ("main.o", "missing-edge", "version.h"),
    ("util.o", "undeclared-read", "util.h"),
    ("version.h", "undeclared-read", "suffix.txt"),
}


@pytest.mark.parametrize(
    ("order", "built"), [("version.h app", False), ("app version.h", False), ("app version.h", True)]
)
def test_faults_are_the_same_in_any_order_and_in_a_built_tree(project, order, built):
    project.makefile(FAULTY.format(order=order))
    project.files(SOURCES)
    if built:
        project.run("make", "version.h", "app")
    result = project.audit("-j1", code=3)
    assert result.violations == FAULTS
    assert result.report["warnings"] == []
    project.run("./app", code=12)
    again = project.audit("-j2", code=3)
    assert (again.violations, again.ran) == (FAULTS, set())


def test_following_the_advice_mends_the_makefile_and_reports_give_its_line(project):
    makefile = project.makefile(FAULTY.format(order="version.h app"))
    project.files(SOURCES)
    reports = "--sarif", "out.sarif", "--junit", "out.xml", "--html", "out.html"
    result = project.audit("--write-baseline", "known", *reports, code=None)
    project.audit("--baseline", "known")

    result = project.audit(*reports, code=3)
    line = makefile.read_text().split("\n").index("\t$(CC) -MMD -c $<") + 1
    findings = json.loads(project.read("out.sarif"))["runs"][0]["results"]
    places = [each["locations"][0]["physicalLocation"] for each in findings]
    lines = {at["region"]["startLine"] for at in places if at["artifactLocation"]["uri"] == "Makefile"}
    assert lines == {line, line - 2, line - 5}  # util.o has a built-in rule, and is named by that of app
    assert "suffix.txt" in project.read("out.xml") and "suffix.txt" in project.read("out.html")

    with open(makefile, "a") as file:
        for violation in result.report["violations"]:
            _, prerequisite, *_, target = violation["fix"].split()
            file.write(f"{target}: {prerequisite}\n")
    assert project.audit().violations == set()


def test_a_correct_makefile_of_every_kind_of_rule_has_no_violation(project):
    project.makefile("""
        VPATH = src
        export GREETING = hello
        .PHONY: all headers
        all: app both.txt left.txt right.txt log.txt indirect.txt members.a list.txt with\\ space.out
        app: obj/main.o obj/util.o
            $(CC) -o $@ $^
        obj/main.o obj/util.o: obj/%.o: %.c | obj headers
            $(CC) -I. -MMD -MP -c $< -o $@
        obj:
            mkdir $@
        headers: config.h
        config.h: config.stamp ;
        config.stamp: config.in
            cp $< config.tmp
            cmp -s config.tmp config.h || cp config.tmp config.h
            rm config.tmp; touch $@
        one.txt two.txt &: split.py
            python3 $<
        both.txt: two.txt
            cat one.txt two.txt > $@
        left.txt right.txt: config.in
            echo $$GREETING | tee left.txt > right.txt
        log.txt:: config.in
            echo first > $@
        log.txt:: split.py
            echo second >> $@
        indirect.txt: both.txt
            cat split.py $< > $@
        members.a: members.a(part.o) members.a(other.o)
        members.a(other.o): | members.a(part.o) # two `ar`s at once would damage it
        list.txt: both.txt
            echo $(file <one.txt) $(shell cat two.txt) > $@
        with\\ space.out: with\\ space.in
            cp "$<" "$@"
        -include $(wildcard obj/*.d)
    """)
    project.files(
        {
            "src/main.c": '#include "config.h"\n#include "util.h"\nint main(void) { return N + util(); }\n',
            "src/util.c": SOURCES["util.c"],
            "src/util.h": SOURCES["util.h"],
            "part.c": "int part;\n",
            "other.c": "int other;\n",
            "config.in": "#define N 3\n",
            "split.py": "import json\nfor name in 'one', 'two':\n    open(name + '.txt', 'w').write(name)\n",
            "with space.in": "spaced",
        }
    )
    first = project.audit("-j2")
    assert first.report["warnings"] == []
    project.run("./app", code=5)
    expected = {"both": "onetwo", "right": "hello\n", "log": "first\nsecond\n", "list": "one two\n"}
    assert {name: project.read(f"{name}.txt") for name in expected} == expected
    assert sorted(project.run("ar", "t", "members.a").stdout.split()) == ["other.o", "part.o"]
    assert not (project / "config.tmp").exists()
    assert project.is_up_to_date("both.txt", "left.txt", "right.txt", "indirect.txt", "list.txt")
    assert project.audit("-j1").ran <= {"members.a(part.o)", "members.a(other.o)"}


def test_sub_makes_are_ordered_by_the_rules_that_start_them(project):
    top = """
        .PHONY: all lib app
        all: lib app
        lib:
            $(MAKE) -C lib
        app: {after}
            cd app && make WORD=passed
    """
    project.makefile("lib.txt: lib.in\n    cp $< $@\n", "lib/Makefile")
    project.makefile("app.txt:\n    cat ../lib/lib.txt > $@\n    echo $(WORD) >> $@\n", "app/Makefile")
    project.write("lib/lib.in", "lib\n")
    project.makefile(top.format(after=""))
    assert project.audit("-j2", code=3).violations == {("app/app.txt", "missing-edge", "lib/lib.txt")}
    assert project.read("app/app.txt") == "lib\npassed\n"

    project.makefile(top.format(after="lib"))
    assert project.audit("-j2", code=3).violations == {("app/app.txt", "undeclared-read", "lib/lib.txt")}
    with open(project / "app/Makefile", "a") as file:
        file.write("app.txt: ../lib/lib.txt\n")
    assert project.audit("-j2").ran == set()


def test_a_file_that_no_goal_leads_to_is_a_missing_edge(project):
    project.makefile("used:\n    cat unwanted > $@\nunwanted:\n    echo made > $@\n")
    assert project.audit("-j1", code=3).violations == {("used", "missing-edge", "unwanted")}
    assert project.read("used") == "made\n"


def test_a_file_that_a_wildcard_finds_is_a_missing_edge(project):
    project.makefile("all: a.part joined\njoined:\n    cat *.part > $@\na.part:\n    echo a > $@\n")
    assert project.audit("-j1", code=3).violations == {("joined", "missing-edge", "a.part")}


@pytest.mark.parametrize("order", ["folders obj/out", "obj/out folders"])
def test_a_folder_that_another_rule_makes_is_a_missing_edge(project, order):
    project.makefile(f"all: {order}\nfolders:\n    mkdir -p obj\nobj/out:\n    touch $@\n")
    for _ in ("clean", "built"):
        assert project.audit("-j1", code=3).violations == {("obj/out", "missing-edge", "obj")}
        assert (project / "obj/out").exists()


def test_a_make_in_a_script_is_observed_with_it_and_a_rule_that_cannot_run_is_named(project):
    project.makefile("""
        all: flagged scripted mixed shipped emptied
        flagged: .SHELLFLAGS = -ec
        flagged:
            touch $@
        scripted: build.sh inner.mk
            ./build.sh
        mixed:
            $(MAKE) -f inner.mk && touch $@
        emptied:
            env -i PATH=/usr/bin $(MAKE) -f inner.mk other
        shipped:
            no-such-generator > $@
    """)
    project.makefile("scripted other:\n    touch $@\n", "inner.mk")
    project.files({"build.sh": "#!/bin/sh\nmake -f inner.mk\n", "mixed": "", "shipped": "kept"})
    result = project.audit()
    assert result.ran >= {"flagged", "scripted"} and (project / "other").exists()
    assert "not audited" in result.target("shipped")["error"]
    assert project.read("shipped") == "kept"


def test_odd_names_and_a_cycle(project):
    project.root = project / "a b$c'é"
    project.makefile("all: \udcff.out\n    $(MAKE) -C sub\n%.out: %.in\n    cat $< hidden > $@\n")
    project.makefile("a: b\n    cat ../hidden > a\nb: a\n    touch b\n", "sub/Makefile")
    project.files({"\udcff.in": "", "hidden": "", ".git/HEAD": ""})
    result = project.audit(code=3)
    assert [(kind, path) for _, kind, path in result.violations] == [("undeclared-read", "hidden")] * 2
    assert "Circular" in result.stderr


def test_an_order_only_file_and_a_neighbours_mkdir_are_not_enough(project):
    project.makefile("""
        all: o/a o/b
        o/a: | made
            mkdir -p $(@D); cp made $@
        o/b:
            touch $@
        made:
            touch $@
    """)
    assert project.audit(code=3).violations == {
        ("o/a", "undeclared-read", "made"),
        ("o/b", "missing-edge", "o"),
    }


def test_a_side_file_that_its_recipe_only_compares_is_no_source(project):
    project.makefile("""
        out: stamp
            cp side $@
        stamp: in
            cp in new; if cmp -s new side; then rm new; else mv new side; fi
            touch $@
    """)
    project.write("in", "1")
    project.run("make")
    assert project.audit().violations == set()
    project.write("in", "2")
    assert project.audit().report["warnings"] == []
    assert project.read("out") == "2"


def test_looking_at_the_times_of_a_built_tree_is_no_missing_edge(project):
    project.makefile("c: b\n    echo > c\nb: first\n    echo > b\nfirst:\n    ls -l > /dev/null\n")
    project.run("make")
    assert project.audit().violations == set()


def test_a_phony_rule_needs_an_edge_only_to_what_it_cannot_do_without(project):
    project.makefile("""
        .PHONY: all scan check
        all: made.c scan check
        made.c:
            echo made > $@
        scan:
            cat *.c
        check:
            grep made made.c
    """)
    project.write("source.c")
    assert project.audit(code=3).violations == {("check", "missing-edge", "made.c")}
