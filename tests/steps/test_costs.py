"""The counts that speed rests on."""

import re
import sys

HEADERS = "".join(
    f"#include <{name}.h>\n" for name in ("stdio", "stdlib", "pthread", "netdb", "signal", "unistd")
)


def traced(project, calls, *command):
    log = project.root.parent / "calls"
    project.run("strace", "-f", "-qq", "-y", "-z", "-e", f"trace={calls}", "-o", log, *command)
    return log.read_text().splitlines()


def copies(project, count):
    project.files({f"in{number}": str(number) for number in range(count)})
    edges = "".join(f"build out{number}: copy in{number}\n" for number in range(count))
    project.write("build.ninja", f"rule copy\n  command = cp $in $out\n{edges}")
    return sys.executable, "-m", "hermetic.ninja"


def test_a_system_header_costs_requests_only_in_the_first_compile(project):
    project.files({"bare.c": "", "heavy.c": HEADERS})
    project.makefile("%.bare: bare.c\n    cc -c $< -o $@\n%.heavy: heavy.c\n    cc -c $< -o $@\n")

    def requests(*goals):
        project.run("rm", "-rf", ".hermetic", *goals)
        return sum(
            "/dev/fuse" in line
            for line in traced(project, "readv", sys.executable, "-m", "hermetic.make", *goals)
        )

    first = requests("a.heavy")
    bare, heavy = (requests("a.heavy", f"b.{kind}", f"c.{kind}") - first for kind in ("bare", "heavy"))
    assert 100 < heavy / 2 < 450 and heavy - bare < 160  # each of the two reads over a hundred headers


def test_a_no_op_and_an_edit_load_little_and_open_nothing_for_an_unchanged_step(project):
    ninja, opened = copies(project, 60), {}
    project.run(*ninja)
    project.run(*ninja)  # now every file is old enough for its hash to be remembered
    for work in ("no-op", "edit"):
        lines = traced(project, "openat", *ninja)
        opened[work] = [found[1] for line in lines if (found := re.search(r"= \d+<(.*)>$", line))]
        project.write("in0", "edited")
    for work, most in (("no-op", 165), ("edit", 185)):
        modules = {path for path in opened[work] if path.endswith((".pyc", ".py"))}
        assert 50 < len({re.sub(r"__pycache__/|\..*", "", path[-60:]) for path in modules}) < most
        assert not [path for path in modules if re.search(r"/(trio|click|engine|grpc|manifest)/", path)]
        assert not [path for path in opened[work] if re.search(r"/(in|out)[1-9]\d*$", path)]
        assert len([path for path in opened[work] if "/build/trace/" in path]) < 6
