"""Which patterns are chosen for a run's reads and writes. No recipe runs."""

import pytest

from hermetic.graph import Target
from hermetic.manifest.footprint import Footprint
from hermetic.manifest.inputs import choose
from hermetic.manifest.made import Made
from paths import Disk
from sandbox import Layout
from sandbox.rules.view import ProjectView


def project_with(ws, files):
    for path in files:
        ws.write(path)
    return ProjectView(Layout(str(ws.root), "/workspace", (), "/nowhere", ()), Disk())


def chosen(ws, read, unread="", listed=(), **target):
    read = set(read.split())
    project = project_with(ws, [*read, *unread.split()])
    footprint = Footprint(Target("//t", "file", 1, **target), read, opened=read, listed=set(listed))
    return sorted(set(choose(project, footprint).values()))


@pytest.mark.parametrize(
    ("read", "unread", "listed", "entries"),
    [
        ("src/a.h", "src/b.h", [], ["src/a.h"]),
        ("a.h b.h", "", [], ["a.h", "b.h"]),
        ("a.h b.h c.h d.h", "e.h notes", [], ["*.h"]),
        ("src/a.c src/b.h src/x/c.c src/x/d.c", "src/e.c src/a.o src/b.o src/c.o src/d.o", [], ["src"]),
        ("tests/test_a.py", "", ["tests"], ["tests"]),
        ("data/a.txt", "data/b.bin data/c.bin", ["data"], ["data/*.txt"]),
        ("t/a.py", "t/x/b.bin t/x/c.bin", ["t", "t/x"], ["t/**/*.py"]),
        ("a.py pyproject.toml Makefile", "", [""], ["*.py", "Makefile", "pyproject.toml"]),
        ("part1 part2", "notes", [""], ["part*"]),
        ("a.py t/b.py", "docs/x.md", ["", "t", "docs"], ["**/*.py", "t"]),
        ("web/node_modules/p/a.js", "web/node_modules/q/b.js web/c web/d", [], ["web/node_modules"]),
        ("env/bin/tool", "env/pyvenv.cfg env/lib/a env/lib/b", [], ["env"]),
        ("", "names/a other/b", ["names"], ["names"]),
        ("", "names/a other/b", ["", "names", "other"], []),
        ("d[1]/a.c", "", ["d[1]"], ["d[[]1]"]),
    ],
)
def test_reads_become_the_entries_that_a_person_would_write(ws, read, unread, listed, entries):
    assert chosen(ws, read, unread, listed) == entries


def test_a_wide_entry_never_undoes_an_exclusion(ws):
    assert chosen(ws, "src/a.c", "src/key", ["src"], inputs=("*.h", "!src/key")) == ["src/a.c"]
    assert chosen(ws, "src/a.c", "src/key", ["src"], inputs=("*.h", "!old.h")) == ["src"]


def test_a_module_is_not_declared_as_a_whole(ws):
    assert chosen(ws, "lib/a.c lib/b.c", "", ["lib"], module="lib") == ["lib/*.c"]


@pytest.mark.parametrize(
    ("made", "sources", "patterns"),
    [
        ("app", "main.c", ["app"]),
        ("dist/a.js dist/x/b.js", "src/a.ts", ["dist"]),
        ("build/app", "build/rules.mk", ["build/app"]),
        ("a.o src/b.o", "a.c src/b.c", ["**/*.o"]),
        ("a.o src/b.o", "a.c src/b.c vendor/prebuilt.o", ["*.o", "src/*.o"]),
        ("src/a.js", "src/a.ts", ["src/*.js"]),
        ("src/a.js", "src/a.ts src/mine.js", ["src/a.js"]),
        ("word.h", "word.txt", ["word.h"]),  # a pattern would hide the next header that is written
        ("a/.deps/x.Po b/.deps/y.Po", "a/x.c b/y.c", ["**/.deps"]),
    ],
)
def test_products_become_patterns_that_match_no_source(ws, made, sources, patterns):
    project = project_with(ws, f"{made} {sources}".split())
    namer = Made(project, "", made.split(), sources.split(), standing=lambda _: False)
    assert namer.patterns(made.split()) == patterns
