"""The ninja language, with ninja itself as the judge."""

import subprocess
from itertools import pairwise

import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from hermetic.errors import UsageError
from hermetic.ninja import loading
from hermetic.ninja.file import dyndep
from hermetic.ninja.file.scope import PHONY
from tests.build_files import SPELLINGS, damaged, load, loads_or_refuses, refusal, run

SAMPLE = """\
# A comment that ends in a dollar does not go on $
ninja_required_version = 1.5
flags = -O1
tool.name = cc
pool heavy
  depth = 2
rule cc
  command = ${tool.name} $flags $extra -c $in -o $out # $$HOME $depfile
  depfile = $out.d
  # a comment in a block
  deps = gcc
rule link
  command = ld @$rspfile -o $out
  rspfile = $out.rsp
  rspfile_content = $in_newline
  pool = heavy
build obj/../a$ b.o | a.extra: cc ./a.c | a.h || stamp
  extra = $flags -g
  flags = -O2
build c$:'.o: cc c.c
build app: link a$ b.o c$:'.o |@ check
build check: cc app
build stamp: phony
flags = -O3
default app
"""
RULE = "rule r\n  command = touch $out\n"


def commands(ws, name="build.ninja", *goals):
    file, _ = loading.load(str(ws / name), str(ws.root))
    return sorted(file.command(edge) for edge in file.closure(file.targets(goals)) if edge.rule is not PHONY)


def agrees(ws, text, *names):
    graph = load(ws, "build.ninja", text)
    expected = sorted(run("ninja", "-t", "commands", *names, cwd=ws.root).splitlines())
    assert expected and commands(ws, "build.ninja", *names) == expected
    return graph


def test_commands_are_those_of_ninja(ws):
    assert agrees(ws, SAMPLE, "app", "check").targets["a b.o"].outputs == ("a b.o", "a.extra")


def test_a_continued_line_does_not_join_names(ws):
    text = (
        "a = 1\nab = 2\nrule $\n  r\n  command = $\n   $a$\n   b $$$\n  $$\nbuild o$\n  ut $\n  : $\n r $\n\n"
    )
    agrees(ws, text)


def test_a_continuation_ends_the_name_of_a_rule(ws):
    agrees(ws, "rule r\n  command = cat $in\nbuild a: r$\n  b$\n  c d\nbuild e: r$\n  | a\n")


def test_include_shares_a_scope_and_subninja_has_its_own(ws):
    ws.write("sub/included.ninja", "shared = included\n")
    ws.write("sub/child.ninja", "shared = child\nrule r\n  command = child $shared $late\nbuild b: r\n")
    ws.write("sub/other.ninja", "include sub/included.ninja\nbuild c: r\n")
    text = """\
        dir = sub
        rule r
          command = top $shared $late
        subninja $dir/child.ninja
        subninja $dir/other.ninja
        build a: r
        include $dir/included.ninja
        late = late
        """
    assert agrees(ws, text).targets["b"].file == str(ws / "sub/child.ninja")


_TEXT = st.lists(
    st.sampled_from(
        ["$a", "$b", "${a}", "$in", "$out", "$description", "$depfile", "$$", "$ ", "x", " ", "$\n "]
    ),
    max_size=4,
).map("".join)
_BINDINGS = st.lists(st.tuples(st.sampled_from(["a", "b", "description", "depfile"]), _TEXT), max_size=3)
_PATH = st.sampled_from(["p", "q$ r", "./s//t", "u/../v", "w$a", "'y'", "$$z"])


@settings(max_examples=100)
@given(_BINDINGS, _TEXT, _TEXT, _BINDINGS, _BINDINGS, st.lists(_PATH, max_size=3))
def test_random_scopes_agree_with_ninja(ws, before, command, description, own, after, inputs):
    def lines(bindings, indent=""):
        return "".join(f"{indent}{name} = {text}\n" for name, text in bindings)

    rule = f"rule r\n  command = :{command}\n  description = {description}\n"
    ws.write(
        "build.ninja", f"{lines(before)}{rule}build o: r {' '.join(inputs)}\n{lines(own, ' ')}{lines(after)}"
    )
    ninja = subprocess.run(["ninja", "-t", "commands"], cwd=ws.root, capture_output=True, text=True)
    assume("cycle" not in ninja.stderr)  # ninja 1.11 sees one wherever a rule uses a variable twice
    try:
        assert commands(ws) == ninja.stdout.splitlines()
    except UsageError as error:  # `-t commands` does not expand the description
        assert ninja.returncode or "description -> description" in str(error)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_of_the_text_reads_alike(ws, spelling):
    ws.write("build.ninja", SAMPLE)
    assert load(ws, "other-name", SPELLINGS[spelling](SAMPLE)).format == "ninja"
    assert commands(ws, "other-name") == commands(ws)
    ws.write("small.ninja", SPELLINGS[spelling](f"{RULE}  description = it\nbuild made: r\n"))
    assert ws.build("-f", "small.ninja").ran == {"made"}


@pytest.mark.parametrize(
    ("text", "line", "cause"),
    [
        ("build a: missing\n", 1, "unknown rule missing"),
        (f"{RULE}build a r\n", 3, "build OUTPUTS: RULE INPUTS"),
        (f"{RULE}build a: r || b | c\n", 3, '"|" is out of place'),
        (f"{RULE}build $none: r\n", 3, "$none is empty"),
        (f"{RULE}build a: r\n  x = 1\n  y = 5$%\n", 5, "bad escape '$%'"),
        (f"{RULE}build a: r\n  pool = none\n", 3, "unknown pool none"),
        (f"{RULE}build a: r\n\nbuild ./a: r\n", 5, "duplicate output a, which line 3"),
        (f"{RULE}build a: r b\nbuild b: r || a\n", 4, "cycle: a -> b -> a"),
        (f"{RULE}build app: r\ndefault ap\n", 4, "did you mean app?"),
        (f"{RULE}build a: r\n  dyndep = d\n", 3, 'add "|| d"'),
        (f"{RULE}build a: r\n  deps = icc\n", 3, "gcc or msvc"),
        (f"{RULE}{RULE}", 3, "duplicate rule r"),
        (f"{RULE}  comand = x\n", 3, "did you mean command?"),
        (f"{RULE}  rspfile = x\n", 1, "both rspfile and rspfile_content"),
        ("rule r\n\tcommand = x\n", 2, "no tab"),
        ("rule r\n  depfile = x\n", 1, "has no command"),
        (
            "rule r\n  command = $depfile\n  depfile = $command\nbuild a: r\n",
            4,
            "command -> depfile -> command",
        ),
        ("pool p\n  depth = -1\n", 2, "whole number"),
        ("x = 1\n  y = 2\n", 2, "unexpected indent"),
        ("x = 1\nnonsense\n", 2, "'nonsense'"),
        ("ninja_required_version = 2.0\n", 1, "needs ninja 2.0"),
        ("\ninclude absent.ninja\n", 2, "cannot include absent.ninja"),
        ("include /dev/zero\n", 1, "cannot include /dev/zero"),
        ("subninja ./build.ninja\n", 1, "includes itself: build.ninja -> build.ninja"),
        ("x = ab\n" + "x = $x$x\n" * 40, 25, "more than the limit"),
    ],
)
def test_a_fault_is_named_with_its_line(ws, text, line, cause):
    message = refusal(ws, "build.ninja", text)
    assert message.startswith(f"build.ninja:{line}: ") and cause in message


def test_a_fault_in_an_included_file_names_that_file(ws):
    ws.write("rules.ninja", "\n\nrule\n")
    assert refusal(ws, "build.ninja", "include rules.ninja\n").startswith("rules.ninja:3: ")


def test_includes_that_double_are_refused(ws):
    for level in range(40):
        ws.write(f"{level}.ninja", f"subninja {level + 1}.ninja\n" * 2)
    ws.write("40.ninja", "x = 1\n")
    assert "included too many times" in refusal(ws, "build.ninja", "include 0.ninja\n")


def test_rule_variables_that_multiply_are_worked_out_once(ws):
    names = ["command", "depfile", "description", "restat", "msvc_deps_prefix", "nothing"]
    rule = "".join(f"  {name} = {f'${inner}' * 200}\n" for name, inner in pairwise(names))
    ws.write("build.ninja", f"rule r\n{rule}build a: r\n")
    assert commands(ws) == [""]


def test_a_long_chain_needs_no_recursion(ws):
    ws.write("0")
    chain = "".join(f"build {n + 1}: phony {n}\n" for n in range(5000))
    graph = load(ws, "build.ninja", f"{RULE}{chain}build end: r 5000\n")
    assert graph.default == ("end",) and graph.targets["end"].deps == ("5000",)


_FRAGMENTS = [
    *("build ", "rule ", "pool ", "default ", "include ", "subninja ", "phony", "cc", "app", "build.ninja"),
    *("$", "${", "}", "$\n", "\n", "\n  ", " ", "\t", ":", "|", "||", "|@", "=", "#", "/", "..", "."),
    *("$in", "$out", "command = ", "depfile = ", "rspfile = ", "generator = 1", "depth = "),
]


@settings(max_examples=300)
@given(damaged(SAMPLE, _FRAGMENTS))
def test_any_bytes_give_a_graph_or_a_clear_error(ws, data):
    loads_or_refuses(ws, "build.ninja", data)


def test_a_dyndep_file_gives_more_outputs_and_inputs():
    text = "ninja_dyndep_version = 1.0\r\nbuild ./a.o | m$ 1.mod: dyndep\n  restat = 1\n"
    text += "build b.o : dyndep | $\n x y\n"
    assert dyndep.parse("x.dd", text) == [("a.o", ("m 1.mod",), ()), ("b.o", (), ("x", "y"))]


@pytest.mark.parametrize(
    "text",
    [
        "build a b: dyndep",
        "build a: cc",
        "build a: dyndep b",
        "build a: dyndep | b || c",
        "build : dyndep",
        "x = 1",
        "build $a: dyndep",
        "build z: dyndep",
    ],
)
def test_a_fault_in_a_dyndep_file_is_named_with_its_line(text):
    with pytest.raises(UsageError, match=r"^x\.dd:3: "):
        dyndep.parse("x.dd", f"ninja_dyndep_version = 1\nbuild z: dyndep\n{text}\n")
