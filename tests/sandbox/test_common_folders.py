"""The compiler's folders are shared by all runs, yet no run may see them as they no longer are."""

import shlex

from tests.make.projects import STAND_IN

MAKE = shlex.join(STAND_IN)
PROBE = "cc -E -P probe.c > $@"
SOURCE = "#if __has_include(<extra.h>)\n#include <extra.h>\n#else\nmissing\n#endif\n"


def with_own_folder(project, script):
    """/usr/local/include is an empty folder of the test's own."""
    project.write("probe.c", SOURCE)
    private = f"mount -t tmpfs none /usr/local/include\n{script}"
    return project.run("unshare", "--map-root-user", "--mount", "sh", "-ec", private).stdout.split()


def test_a_header_that_appears_in_mid_build_is_seen_by_the_next_step(project):
    project.makefile(f"""
        after: probe.c | install
            {PROBE}
        install: before
            echo installed > /usr/local/include/extra.h
        before: probe.c
            {PROBE}
    """)
    assert with_own_folder(project, f"{MAKE} -s; cat before after") == ["missing", "installed"]


def test_each_step_that_used_a_header_is_rerun_when_it_changes_and_no_other(project):
    project.makefile(f"""
        all: one two plain
        one two: probe.c
            {PROBE}
        plain: probe.c
            cat probe.c > $@; date +%N >> $@
    """)
    script = f"""
        {MAKE} -s; cp plain first
        for word in new newer; do echo $word > /usr/local/include/extra.h; {MAKE} -s; cat one two; done
        cmp plain first
    """
    assert with_own_folder(project, script) == ["new", "new", "newer", "newer"]


def test_a_step_may_write_there_and_is_then_never_replayed(project):
    project.makefile("""
        stamp: probe.c
            cd /usr/local/include; mkdir sub; echo a long line > sub/x.h; echo one > sub/x.h
            cd /usr/local/include; echo two >> sub/x.h; mv sub/x.h extra.h; rmdir sub
            cc -E -P probe.c > $@
    """)
    script = (
        f"for n in 1 2; do {MAKE} -s; cat stamp; ls /usr/local/include; rm stamp /usr/local/include/*; done"
    )
    assert with_own_folder(project, script) == ["one", "two", "extra.h"] * 2
