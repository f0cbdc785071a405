"""When hermetic runs a step that the plain tool finds up to date, and what `explain` says of it."""

from tests.build_files import edit


def test_explain_names_a_changed_file_variable_and_command(project):
    project.makefile("a.o: a.c\n    cc $(FLAGS) -c a.c\n")
    project.files({"a.c": '#include "a.h"\n', "a.h": "", "include/.keep": ""})
    project.record("FLAGS=-O1")
    assert "is up to date" in project.explain("a.o", "FLAGS=-O1")
    assert "`-O1` is now `-O2`" in project.explain("a.o", "FLAGS=-O2")
    assert "variable CPATH changed" in project.explain("a.o", "FLAGS=-O1", env={"CPATH": "include"})
    edit(project, "a.h", "int a;")
    assert "a.h changed" in project.explain("a.o", "FLAGS=-O1")


def test_an_added_run_has_all_its_prerequisites_in_the_automatic_variables(project):
    project.makefile("out: a b\n    echo $< / $^ / $? | cat - hidden > $@\n")
    project.files({"a": "", "b": "", "hidden": "1"})
    project.make()
    edit(project, "hidden", "2")
    project.make()
    assert project.read("out") == "a / a b / a b\n2"


def test_a_build_with_nothing_to_do_runs_nothing_else(project):
    project.makefile("""
        out: in
            cp in $@
        in: | tidy
        tidy:
            touch $@; rm -f results
        %.c:
            echo 'int main(void) {}' > $@
    """)
    project.write("in")
    project.build()
    text = project.read("Makefile")
    project.write("results", "mine")
    assert project.build().ran == set()
    assert (project.read("results"), project.read("Makefile")) == ("mine", text)


def test_a_file_that_plain_make_wrote_is_copied_before_an_added_run_replaces_it(project):
    project.makefile("out: in\n    cat in hidden > $@\n")
    project.files({"in": "in ", "hidden": "1"})
    project.run("make")
    edit(project, "hidden", "2")
    project.record()
    assert project.read("out") == "in 2"
    assert [file.read_text() for file in (project / ".hermetic/build/replaced").iterdir()] == ["in 1"]


def test_a_step_that_a_later_one_overtakes_is_made_again_in_the_same_build(project):
    project.makefile("all: user made\nuser: in\n    cat in made > $@\nmade: source\n    cp source $@\n")
    project.files({"in": "", "source": "1"})
    project.make("made", "user")
    edit(project, "source", "2")
    assert "going round again" in project.make().stderr
    assert project.read("user") == "2"


def test_a_survey_leaves_nothing_behind(project):
    project.makefile("out: in\n    $(shell echo once >> counted)$(file >>written,once)cp in $@\n")
    project.write("in")
    project.make()
    project.make()
    assert project.read("counted") == project.read("written") == "once\n"


def test_whatever_an_added_run_removes_or_overwrites_is_copied_first_and_named(project):
    project.makefile("site/page: in\n    rm -rf site; mkdir site; cp in tmp; cat tmp hidden > $@; rm tmp\n")
    project.files({"in": "in ", "hidden": "1"})
    project.make()
    project.files({"site/notes": "my notes", "tmp": "my draft"})
    (project / "site/link").symlink_to("nowhere")
    edit(project, "hidden", "2")
    warnings = project.make().stderr
    assert project.read("site/page") == "in 2" and "replaced site/link, site/notes, tmp" in warnings
    kept = (file for file in (project / ".hermetic/build/replaced").rglob("*") if file.is_file())
    assert {file.read_text() for file in kept} == {"my notes", "my draft"}


def test_install_takes_what_was_built_with_variables_that_it_is_not_given(project):
    project.makefile("out: in\n    echo $(MODE) | cat in - > $@\ninstall: out\n    cp out installed\n")
    project.write("in")
    project.make("MODE=fast")
    project.make("install")
    assert project.read("installed") == "fast\n"
    edit(project, "Makefile", project.read("Makefile").replace("echo", "echo new"))
    project.make("install", "MODE=fast")
    assert project.read("installed") == "new fast\n"
    project.make()
    assert project.read("out") == "new\n"


def test_the_stand_in_and_build_give_a_makefile_the_same_flags(project):
    project.makefile("out: in\n    cat in > $@ $(if $(findstring s,$(MAKEFLAGS)),,&& echo loud)\n")
    project.write("in")
    project.make()
    assert project.build().ran == set()


def test_an_edited_side_file_holds_the_step_back(project):
    project.makefile("out: in\n    cat hidden > $@; echo default > settings\n")
    project.files({"in": "", "hidden": "1"})
    project.make()
    project.write("settings", "mine")
    edit(project, "hidden", "2")
    assert "settings, which it writes, has been edited" in project.make().stderr
    assert project.read("settings") == "mine"


def test_an_object_that_plain_make_has_made_with_other_flags_is_made_again(project):
    project.makefile("a.o: a.c\n")
    project.write("a.c", "int a = A;\n")
    project.make("CFLAGS=-DA=1")
    wanted = (project / "a.o").read_bytes()
    edit(project, "a.c", project.read("a.c"))
    project.run("make", "CFLAGS=-DA=2")
    project.make("CFLAGS=-DA=1")
    assert (project / "a.o").read_bytes() == wanted


def test_an_edit_is_saved_if_a_run_that_an_earlier_build_added_leads_to_its_loss(project):
    project.makefile("last: first\n    cp first last\nfirst: in\n    cat hidden > $@\n")
    project.files({"in": "", "hidden": "1"})
    project.make()
    edit(project, "last", "mine")
    edit(project, "hidden", "2")
    project.make("first")
    project.make()
    assert [file.read_text() for file in (project / ".hermetic/build/replaced").iterdir()] == ["mine"]


def test_a_stale_step_of_plain_makes_is_run_again_unless_it_writes_a_secret(project):
    project.makefile("""
        all: open secret
        open: in
            cat hidden > $@; cp $@ $@.side
        secret: in
            cat hidden > $@; umask 077; echo same > $@.side
    """)
    project.files({"in": "", "hidden": "1"})
    project.run("make")
    edit(project, "hidden", "2")
    project.record()
    assert (project.read("open.side"), project.read("secret")) == ("2", "1")
