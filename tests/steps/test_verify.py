"""A rerun is shown another machine, and each difference is laid at the right door."""

import json

import pytest

FAULTS = {
    "path": [
        "cc -g -c a.c -o $@",
        "cc -g -gz -c a.c -o $@",
        "pwd | cksum - a.c > $@",
        "ls -i a.c | cat - a.c > $@",
    ],
    "listing-order": ["find parts -type f | xargs cat > $@"],
    "file-times": ["tar --owner=0 --group=0 -cf $@ a.c", "date -r a.c +%s%N | cksum - a.c > $@"],
    "environment": ["printenv $$(echo FLAVO)UR | cat - a.c > $@"],
    "machine": [
        "uname -n | cat - a.c > $@",
        "uname -r | cat - a.c > $@",
        "id -u | cat - a.c > $@",
        "echo $$$$ | cat - a.c > $@",
        "grep -c . /proc/cpuinfo | cat - a.c > $@",
        "getconf _NPROCESSORS_ONLN | cat - a.c > $@",
        "cc -march=native -c a.c -o $@",
    ],
}


def lay_out(project, *recipes):
    project.files({"a.c": "int a;\n"} | {f"parts/{name}": name for name in "qbzam"})
    names = [f"out{number}" for number in range(len(recipes))]
    rules = (
        f"{name}: a.c $(wildcard parts/*)\n\t{recipe}\n" for name, recipe in zip(names, recipes, strict=True)
    )
    project.write("Makefile", f"all: {' '.join(names)}\n{''.join(rules)}")
    return names


def dependences(report):
    return {
        (each["target"], each["kind"]) for each in report["findings"] if each["kind"].startswith("depends")
    }


@pytest.mark.parametrize("axis", FAULTS)
def test_each_dependence_is_named_and_fails_only_a_strict_verify(project, axis):
    sound, *faulty = lay_out(project, "cat a.c > $@", *FAULTS[axis])
    project.env["FLAVOUR"] = "plain"
    result = project.verify("-j2")
    assert dependences(result.report) == {(name, f"depends-on-{axis}") for name in faulty}
    assert [name for name in (sound, *faulty) if result.target(name)["verified"]] == [sound]
    again = project.verify("--changed", "--strict", code=4)
    assert dependences(again.report) == dependences(result.report) and "verified out" not in again.stderr


@pytest.mark.parametrize("recipe", ["date +%F", "date +%s", "od -N8 /dev/urandom"])
def test_the_clock_and_chance_are_mismatches(project, recipe):
    lay_out(project, f"{recipe} | cat - a.c > $@")
    result = project.verify(code=4)
    assert [each["target"] for each in result.report["mismatches"]] == ["out0"]
    assert not dependences(result.report) and not result.target("out0")["verified"]
    (project / "out0").unlink()
    assert project.build().ran == {"out0"}


def test_a_result_is_keyed_on_the_variable_and_the_time_that_it_was_found_to_use(project):
    lay_out(project, FAULTS["environment"][0], "date -r a.c +%Y | cat - a.c | cksum > $@")
    found = project.verify(env={"FLAVOUR": "plain"}).report["findings"]
    assert any("--pass-env FLAVOUR" in each["fix"] for each in found)

    def rebuilt(flavour):
        project.run("rm", "out0", "out1")
        return project.build(env={"FLAVOUR": flavour}).ran

    assert rebuilt("plain") == set()
    project.run("touch", "-d", "2001-01-01", "a.c")
    assert rebuilt("spicy") == {"out0", "out1"}


def test_changed_reruns_only_what_is_new(project):
    project.makefile("all: a b\n%: %.in\n    cat $< > $@\n")
    project.files({"a.in": "a", "b.in": "b"})
    project.verify()
    project.write("b.in", "new")
    result = project.hermetic("verify", "--changed")
    assert "verified b" in result.stderr and "verified a" not in result.stderr


def test_an_accepted_mismatch_stays_a_hit_and_unverified(project):
    lay_out(project, "od -N8 /dev/urandom | cat - a.c > $@")
    project.verify("--write-baseline", "known.json")
    assert json.loads(project.read("known.json"))["differences"]
    (project / "out0").unlink()
    result = project.verify("--baseline", "known.json")
    assert not result.ran and not result.target("out0")["verified"]


def test_a_compiler_s_own_cache_hides_nothing(project, tmp_path):
    lay_out(project, "ccache gcc -flto -c a.c -o $@")
    assert project.verify(env={"CCACHE_DIR": str(tmp_path / "ccache")}, code=4).report["mismatches"]
