"""make's results through a real remote cache."""

import pytest

from tests.make.projects import MakeProject

MAKEFILE = "a.o: a.c\n    cc -g -ffile-prefix-map=$(CURDIR)=. -c $(CURDIR)/a.c -o $@\n"


@pytest.fixture
def checkout(casd, tmp_path):
    def at(name):
        project = MakeProject(tmp_path / name)
        project.env["HERMETIC_REMOTE_CACHE"] = casd.url
        project.makefile(MAKEFILE)
        project.write("a.c", "int a;\n")
        return project

    return at


def test_a_verified_result_reaches_another_path_and_explain_says_why_one_does_not(checkout):
    first, second = checkout("first"), checkout("the-second")
    first.build("--remote-upload", "clean")
    assert "no result for this command" in second.explain("a.o")
    first.verify("--remote-upload", "verified")
    assert "would come from the remote cache" in second.explain("a.o")
    assert not (second / ".hermetic").exists()
    assert second.build("--remote-accept", "verified").statuses == {"a.o": "remote-hit"}
    fetched = (second / "a.o").read_bytes()
    second.run("make", "-B")
    assert (second / "a.o").read_bytes() == fetched
    second.write("a.c", "int b;\n")
    assert "the remote cache's result does not fit: a.c changed" in second.explain("a.o")


def test_a_reader_may_refuse_what_is_not_verified(checkout):
    project = checkout("project")
    project.build("--remote-upload", "clean")
    for accept, status in (("verified", "ran"), ("any", "remote-hit")):
        project.run("rm", "-r", "a.o", ".hermetic")
        assert project.build("--remote-accept", accept).statuses == {"a.o": status}
