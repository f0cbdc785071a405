import shlex

import pytest
from hypothesis import given, settings

from tests.build_files import SPELLINGS, damaged, load, loads_or_refuses, refusal

SAMPLE = """\
# A comment
DEF|cc|ccache  gcc
DEF|cc|never used
DEF|cflags|-DNAME="x" -DBITS=1|2
DEF|cxxflags|
DEF|unknown|ignored
cc|a.c,!gen.h|o/a.o|extra = -O2 -DX=1
cxx|b.cpp|o/b.o
ar|o/a.o|liba.a
sld|o/b.o|libb.so
ld|liba.a,libb.so|app|extra = -lz
DEF|ldflags|-L.
DEF|ldlibs|-lm
"""


def commands(graph):
    return {name: " ".join(shlex.split(target.command[2])) for name, target in graph.targets.items()}


def test_each_step_type_has_its_command(ws):
    graph = load(ws, "catalyst.build", SAMPLE)
    assert commands(graph) == {
        "o/a.o": 'ccache gcc -DNAME="x" -DBITS=1|2 -MMD -MT o/a.o -MF o/a.o.d -c a.c -o o/a.o -O2 -DX=1',
        "o/b.o": "c++ -MMD -MT o/b.o -MF o/b.o.d -c b.cpp -o o/b.o",
        "liba.a": "ar rcs liba.a o/a.o",
        "libb.so": "c++ -shared o/b.o -o libb.so -L. -lm",
        "app": "c++ liba.a libb.so -o app -L. -lm -lz",
    }
    assert graph.default == ("app",) and graph.targets["app"].deps == ("liba.a", "libb.so")


def test_the_linker_follows_cxx_unless_it_is_defined(ws):
    steps = "ld|a.o|app\nar|a.o|a.a\n"
    assert commands(load(ws, "catalyst.build", f"DEF|cxx|g++\n{steps}"))["app"] == "g++ a.o -o app"
    graph = load(ws, "catalyst.build", f"DEF|linker|mold -run gcc\nDEF|archiver|gcc-ar\n{steps}")
    assert commands(graph) == {"app": "mold -run gcc a.o -o app", "a.a": "gcc-ar rcs a.a a.o"}


@pytest.mark.parametrize(
    ("type", "count", "wanted"), [("ld", 50, False), ("ld", 51, True), ("sld", 51, False)]
)
def test_only_a_link_of_more_than_fifty_inputs_gets_a_response_file(ws, type, count, wanted):
    inputs = [f"{n}.o" for n in range(count)]
    graph = load(ws, "catalyst.build", f"{type}|{','.join(inputs)},!script|app\n")
    assert ("@app.rsp" in commands(graph)["app"]) == wanted


def test_paths_are_relative_to_the_current_folder(ws):
    source = ws.write("src/a.c")
    ws.write("build/.keep")
    graph = load(ws, "other/catalyst.build", f"cc|{source}|obj/a.o\n", cwd="build")
    assert (graph.root, graph.targets["obj/a.o"].outputs) == (str(ws.root), ("build/obj/a.o",))


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_the_text_reads_alike(ws, spelling):
    expected = commands(load(ws, "catalyst.build", SAMPLE))
    assert commands(load(ws, "other-name", SPELLINGS[spelling](SAMPLE))) == expected


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("cpp|a.c|a.o", "unknown step type 'cpp'"),
        ("def|cc|gcc", "did you mean DEF?"),
        ("DEF|cc", "DEF|NAME|VALUE"),
        ("cc|a.c", "no output"),
        ("cc|!a.c|a.o", "no input"),
        ("cc|a.c|a.o|-O2", "extra = FLAGS"),
        (" # indented", "column 1"),
        ("cc|b.c|./first.o", "duplicate output first.o, which line 1"),
        ("ar|first.c,first.o|first.c", "cycle: "),
    ],
)
def test_a_fault_is_named_with_its_line(ws, line, cause):
    message = refusal(ws, "catalyst.build", f"cc|first.c|first.o\n\n{line}\n")
    assert message.startswith("catalyst.build:3: ") and cause in message


@settings(max_examples=300)
@given(
    damaged(
        SAMPLE, ["DEF", "cc", "ld", "ar", "|", ",", "!", "\n", " ", "#", "extra =", "/", "..", ".", "app"]
    )
)
def test_any_bytes_give_a_graph_or_a_clear_error(ws, data):
    loads_or_refuses(ws, "catalyst.build", data)
