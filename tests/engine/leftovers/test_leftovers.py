"""What an earlier build has left in the checkout does not change a result."""

import os
import subprocess
import time

import pytest

from tests.engine.caching.projects import cached, define, files, target
from tests.sandbox.machines import ordinary_user

GIT = "git -c user.name=test -c user.email=test@example.invalid"


def plainly(ws, script):
    """Run it in the checkout, outside the sandbox."""
    done = subprocess.run(["sh", "-ec", script], cwd=ws.root, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def edit(ws, path, old, new):
    """With a later time than any product, however coarse the clock."""
    ws.write(path, (ws / path).read_text().replace(old, new))
    os.utime(ws / path, (time.time() + 5,) * 2)


COPY_IF_NEWER = """import os, shutil
if not os.path.exists('lib.txt') or os.stat('in.txt').st_mtime > os.stat('lib.txt').st_mtime:
    shutil.copy('in.txt', 'lib.txt')
print(open('lib.txt').read())"""

# Each prints the word in its first file.
PROJECTS = {
    "c": (
        "make -s; ./app",
        {"m.c": 'int puts(); int main() { puts("old"); }', "Makefile": "app: m.o\n\tcc $< -o $@"},
    ),
    "text": ("make -s; cat c", {"a": "old\n", "Makefile": "c: b\n\tcp b c\nb: a\n\tcp a b"}),
    "stamp": ("make -s; cat b", {"a": "old\n", "Makefile": "stamp: a\n\tcp a b; touch stamp"}),
    "shell": ("[ -e b ] && [ ! a -nt b ] || cp a b; cat b", {"a": "old\n"}),
    "java": (
        "javac Main.java; java Main",
        {
            "Word.java": 'class Word { static String get() { return "old"; } }',
            "Main.java": "class Main { public static void main(String[] a) { "
            "System.out.println(Word.get()); } }",
        },
    ),
}


def build_by_hand_then_edit(ws, projects):
    for name, (run, sources) in projects.items():
        files(ws, {f"{name}/{path}": text for path, text in sources.items()})
        assert plainly(ws, f"cd {name}; {run}") == "old\n"
    define(ws, **{name: target(f"cd {name}; {run}", name) for name, (run, _) in projects.items()})


def test_an_old_product_beside_its_edited_source_is_made_again(ws):
    build_by_hand_then_edit(ws, PROJECTS)
    ws.build()  # up to date, so some of the sources go unread
    for name, (_, sources) in PROJECTS.items():
        edit(ws, f"{name}/{next(iter(sources))}", "old", "new")
    assert not ws.build().violations
    assert {name: ws.output(f"{name}/out") for name in PROJECTS} == dict.fromkeys(PROJECTS, "new\n")
    ws.write("unrelated")
    cached(ws)


def test_an_old_product_is_made_again_although_the_recipe_reads_its_source_too(ws):
    sources = {"a": "old\n", "Makefile": "b: a\n\tcp a b"}
    runs = {"before": "cat a >/dev/null; make -s; cat b", "after": "make -s; cat b; cat a >/dev/null"}
    build_by_hand_then_edit(ws, {name: (run, sources) for name, run in runs.items()})
    plainly(ws, "git init -q; git add */a */Makefile")
    for name in runs:
        edit(ws, f"{name}/a", "old", "new")
    ws.build()
    assert {name: ws.output(f"{name}/out") for name in runs} == dict.fromkeys(runs, "new\n")


def test_what_git_ignores_or_a_cache_folder_holds_is_older_than_the_sources(ws):
    projects = {
        "ignored": ("python3 b.py", {"in.txt": "old", "b.py": COPY_IF_NEWER, ".gitignore": "/lib.txt\n"}),
        "tagged": (
            "cd cache; python3 ../b.py",
            {"in.txt": "old", "b.py": COPY_IF_NEWER.replace("in.txt", "../in.txt"), "cache/CACHEDIR.TAG": ""},
        ),
    }
    plainly(ws, "git init -q")
    build_by_hand_then_edit(ws, projects)
    for name in projects:
        edit(ws, f"{name}/in.txt", "old", "new")
    ws.build()
    assert [ws.output(f"{name}/out") for name in projects] == ["new\n"] * 2


def test_a_committed_product_is_not_made_again_for_the_order_of_a_checkout(ws):
    files(
        ws, {"configure": "shipped\n", "configure.ac": "old", "Makefile": "configure: configure.ac\n\tfalse"}
    )
    edit(ws, "configure.ac", "", "")
    plainly(ws, f"git init -q; git add .; {GIT} commit -qm one")
    define(ws, t=target("make -s; cat configure", "**"))
    ws.build()
    edit(ws, "configure.ac", "old", "new")
    assert ws.build(code=1).statuses == {"//t": "failed"}


MAKE_THEIR_FOLDER = {
    "copy": "cp -r src dist; find dist",
    "move": "cp -r src new; mv new dist; find dist",
    "link": "ln -s src dist; ls dist/",
    "test": "[ -d dist ] || { mkdir dist; echo made >dist/old; }; ls dist",
    "mkdir": "mkdir dist; echo x >dist/x; ls dist",
    "testfirst": "test -d dist || true; perl -e 'mkdir q(dist) or die'; touch dist/x",
    "nested": "mkdir -p dist; cp -r src dist/sub; find dist/sub",
    "make": "printf 'dist:\\n\\tmkdir dist; echo 1 >dist/x' | make -f -",
}


@pytest.mark.parametrize("git", ["", "git init -q; echo dist/ >.gitignore"], ids=["plain", "git"])
def test_an_undeclared_old_folder_changes_nothing(ws, git):
    ws.write("src/a")
    plainly(ws, git)
    define(ws, **{name: target(run, "src") for name, run in MAKE_THEIR_FOLDER.items()})
    clean = {each["name"]: each["tree"] for each in ws.build().report["targets"]}
    files(ws, {"dist/old": "old", "dist/sub/old": "old"})
    for mode in ("enforce", "record"):
        used = ws.build("--mode", mode, "--no-cache")
        assert {each["name"]: each["tree"] for each in used.report["targets"]} == clean
        assert not used.violations


def test_leftovers_that_only_a_wildcard_declares_change_nothing(ws):
    files(
        ws,
        {
            "a.c": "int a;",
            "gone.c": "int gone;",
            "src/a": "",
            "deps/blob.o": "",
            ".gitignore": "dist\n*.[oa]",
        },
    )
    runs = {
        "archive": "cc -c a.c; ar rc lib.a a.o; ar t lib.a",
        "objects": "cc -c *.c; ar rc /tmp/all.a *.o; ar t /tmp/all.a",
        "copy": "cp -r src dist; find dist",
        "vendored": "cc -c a.c -o deps/a.o; ar rc /tmp/all.a deps/*.o; ar t /tmp/all.a",
    }
    plainly(ws, "git init -q; git add -f deps")
    define(ws, **{name: target(run, "**") for name, run in runs.items()})
    plainly(ws, "cc -c a.c gone.c; ar rc lib.a *.o; cp -r src dist; rm gone.c")
    ws.build()
    expected = ["a.o\n", "a.o\n", "dist\ndist/a\n", "a.o\nblob.o\n"]
    assert [ws.output(f"{name}/out") for name in runs] == expected


def test_a_result_that_rests_on_an_undeclared_folder_says_so(ws):
    files(ws, {"obj/.keep": "", "docs/index": ""})
    define(ws, needs=target("echo >obj/x"), tests=target("[ -d docs ] && echo yes || echo no"))
    result = ws.build()
    assert "needs obj to exist" in result.stderr
    assert "docs was hidden" in result.stderr
    plainly(ws, "git init -q; git add obj docs")
    assert "warning" not in ws.build("--no-cache").stderr
    assert ws.output("tests/out") == "yes\n"


def test_an_ignored_folder_that_a_recipe_needs_is_named(ws):
    files(ws, {"deps/lib": "", ".gitignore": "deps"})
    plainly(ws, "git init -q")
    define(ws, fails=target("cat deps/lib"), passes=target("cat deps/lib || true"))
    result = ws.build("-k", code=3)
    assert result.violations == {("//fails", "undeclared-read", "deps/lib")}
    assert [warning.split()[:5] for warning in result.report["warnings"]] == [
        ["//passes", "would", "have", "read", "deps/lib"]
    ]


THREADS = """
import os
from concurrent.futures import ThreadPoolExecutor

def churn(number):
    name = f"dist/{number}"
    os.path.exists(name)
    open(name, "w").close()
    os.rename(name, name + ".new") if number % 2 else os.remove(name)

with ThreadPoolExecutor(8) as pool:
    list(pool.map(churn, range(300)))
"""


@pytest.mark.parametrize("mode", ["enforce", "record"])
def test_many_threads_may_replace_and_delete_leftovers_in_one_folder(ws, mode):
    files(ws, {"churn.py": THREADS, "dist/kept": "", **{f"dist/{number}": "old" for number in range(300)}})
    define(ws, t=target("python3 churn.py", "churn.py", "dist/kept"))
    assert not ws.build("--mode", mode).violations


DELETIONS = {
    "rm": "rm -f old.o",
    "renamed": "cp /bin/rm /tmp/tidy; /tmp/tidy -f old.o",
    "unlink": "perl -e 'unlink q(old.o)'",
    "guarded": "if [ -e old.o ]; then rm old.o; fi",
    "python": 'python3 -c \'import os; os.path.exists("old.o") and os.remove("old.o")\'',
    "find": "find old.o -delete || true",
}


@pytest.mark.parametrize(("mode", "code"), [("enforce", 3), ("record", 0)])
def test_deleting_is_judged_by_what_happened_and_not_by_the_programs_name(ws, mode, code):
    ws.write("old.o", "old")
    reader = target("cp /bin/cat /tmp/rm; /tmp/rm old.o || true")
    define(ws, reader=reader, **{name: target(run) for name, run in DELETIONS.items()})
    assert ws.build("--mode", mode, code=code).violations == {("//reader", "undeclared-read", "old.o")}


def test_an_ordinary_user_may_make_and_remove_a_file_where_a_leftover_lies():
    """The verdict needs the recipe's system call, which not every user may read."""
    with ordinary_user() as ws:
        files(ws, {"a.o": "old", "b.o": "old"})
        define(ws, t=target("echo >a.o; rm a.o; echo >b.o; mv b.o c.o"))
        assert not ws.build().violations


def test_a_leftover_that_was_harmless_once_is_not_trusted_after_an_edit(ws):
    ws.manifest("""
        [targets.t]
        inputs = ["*.txt"]
        run = 'test -f copy.txt || cp source.txt copy.txt; cat source.txt copy.txt >$HERMETIC_OUT/o'
    """)
    plainly(ws, "git init -q; echo copy.txt >.gitignore; printf 1 | tee source.txt copy.txt")
    assert "copy.txt" in ws.build().stderr
    ws.write("source.txt", "2")
    ws.build()
    assert ws.output("t/o") == "22"
