import tomllib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hermetic import manifest
from hermetic.errors import FileError
from hermetic.manifest import chai
from hermetic.manifest.toml_edit import extend_lists
from hermetic.manifest.toml_places import Places
from hermetic.manifest.toml_tables import quote
from hermetic.probe import Probe
from hermetic.source import Source, decode
from tests.manifests import profile

SAMPLE = """\
name = "demo"
default = ["//app"]
ignore = ["*.swp"]
modules = ["lib"]
hermetic-version = "0.1"
[config]
opt = "-O2"
[host]
paths = ["~/sdk"]
[remote]
upload = "none"
[targets."//obj"]
foreach = "*.c"
inputs = ["*.h", "!x.h"]
run = '''
cc'''
[targets."//app"]
recipe = "link.sh"
args = ["a"]
deps = ["//obj"]
env = { A = "b" }
pass-env = ["MODE"]
timeout = 5
sha256 = {}
""" + profile("debug", 'link-objects = ["a.o"]', "config = { x = 1 }", "default = true")

AWKWARD = st.text("ab/.*?[]!:~-\\\"'#=\n\0\xe9 ", max_size=6)
VALUES = st.recursive(
    AWKWARD.map(quote) | st.sampled_from(["1", "-1", "true", "inf", "1979-05-27", "1e400"]),
    lambda inner: (
        st.lists(inner, max_size=3).map(lambda entries: f"[{', '.join(entries)}]")
        | st.tuples(AWKWARD, inner).map(lambda pair: f"{{ {quote(pair[0])} = {pair[1]} }}")
    ),
    max_leaves=4,
)


@st.composite
def other_values(draw):
    lines = SAMPLE.split("\n")
    index = draw(st.sampled_from([index for index, line in enumerate(lines) if " = " in line]))
    lines[index] = f"{lines[index].partition(' = ')[0]} = {draw(VALUES)}"
    return "\n".join(lines).encode()


@st.composite
def damaged(draw):
    start = draw(st.integers(0, len(SAMPLE)))
    noise = draw(st.binary(max_size=3) | AWKWARD.map(str.encode))
    return SAMPLE[:start].encode() + noise + SAMPLE[start + draw(st.integers(0, 20)) :].encode()


@pytest.mark.parametrize("front_end", [manifest, chai])
@settings(max_examples=400)
@given(data=st.binary() | other_values() | damaged())
def test_any_bytes_give_a_graph_or_an_error_that_names_the_file(ws, front_end, data):
    ws.write("lib/hermetic.toml")
    file = str(ws / "hermetic.toml")
    try:
        graph = front_end.load(Source(file, str(ws.root), Probe()), decode(file, data))
    except FileError as error:
        assert str(error).startswith(f"{file}:")
        assert str(error).count("\n") == 0
    else:
        assert {*graph.default, *(dep for each in graph.targets.values() for dep in each.deps)} <= {
            *graph.targets
        }


DECOYS = st.sampled_from(
    [
        '"""\nkey = 1\n[table]\n\\""" "" \\\n""""',
        "'''\n[[table]] # '\n'''''",
        '[\n  "]", # ] "\n  [1, 2], { a.b = "}" },\n]',
        '"\\\\" # "',
        "'\\'",
        '""',
        "1979-05-27 07:32:00 # [",
        '{ x = """\n}""", "y z" = [] }',
    ]
)


@given(st.lists(st.tuples(st.sampled_from(["pair", "dotted", "table", "entry"]), AWKWARD, DECOYS)))
def test_each_key_is_found_on_its_own_line_whatever_the_values_hold(statements):
    text, table, entries, expected = "", (), 0, {}
    for number, (form, stem, value) in enumerate(statements):
        name = f"{stem}{number}"
        line = text.count("\n") + 1
        if form == "table":
            path = table = ("top", name)
            text += f"[ top . {quote(name)} ] # [x]\n"
        elif form == "entry":
            path = table = ("list", entries)
            entries += 1
            text += "[[list]]\n\n"
        else:
            dotted = ("d.1",) * (form == "dotted")
            path = (*table, *dotted, name)
            text += f"  {'.'.join(map(quote, (*dotted, name)))} = {value}\n"
        expected[path] = line
    tomllib.loads(text)
    places = Places(text)
    assert {path: places.line(path) for path in expected} == expected


LISTS = st.lists(
    st.sampled_from(['"a"', "'b'", '"c" # , ]\n', '\n  "d"', '# note\n"e"\n']), max_size=3
).flatmap(
    lambda entries: st.sampled_from(
        ["", "\n", " # end\n", *([",", ", # end\n", ",\n"] if entries else [])]
    ).map(lambda end: f"[{','.join(entries)}{end}]")
)


@settings(max_examples=300)
@given(LISTS, st.lists(AWKWARD, min_size=1, max_size=3))
def test_extending_any_list_keeps_its_entries_and_comments(array, entries):
    old = f"[t]\nlist = {array} # after\n"
    new = extend_lists(old, {("t", "list"): entries})
    assert tomllib.loads(new)["t"]["list"] == tomllib.loads(old)["t"]["list"] + entries
    for comment in ("# , ]", "# note", "# end", "# after"):
        assert new.count(comment) == old.count(comment)
