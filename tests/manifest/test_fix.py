import codecs
import os

import pytest

from hermetic.checkout import documents
from hermetic.errors import FileError
from hermetic.manifest import fix as fixing
from hermetic.manifest.advice import as_written
from paths import Patterns, escape
from tests.manifests import load, module, profile


def read(path, target="//a"):
    return target, path


def fix(graph, reads):
    """Declare each file by its own name: a host file in [host] paths, and any other in inputs."""
    additions = [
        fixing.Addition(graph.targets[name], "paths", path)
        if path[0] == "/"
        else fixing.Addition(graph.targets[name], "inputs", as_written(graph.targets[name], escape(path)))
        for name, path in reads
    ]
    return fixing.fix(graph.root, additions, documents.rewrite)


def fixed(ws, text, *paths):
    file = ws.write("hermetic.toml", text)
    fix(load(ws), map(read, paths))
    return file.read_bytes() if isinstance(text, bytes) else file.read_text()


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ('[targets.a]\ninputs = ["x"] # why\nrun = ""', '[targets.a]\ninputs = ["x", "y"] # why\nrun = ""'),
        (
            "[targets.a]\ninputs = [\n  'x', # why\n]\nrun = ''",
            "[targets.a]\ninputs = [\n  'x', # why\n  \"y\",\n]\nrun = ''",
        ),
        (
            "[targets.a]\n  run = '''\n''' # why\n\n# next\n[targets.b]\nrun = ''",
            "[targets.a]\n  run = '''\n''' # why\n  inputs = [\"y\"]\n\n# next\n[targets.b]\nrun = ''",
        ),
        (
            '[targets]\na = { run = "", cache = true }',
            '[targets]\na = { run = "", cache = true, inputs = ["y"] }',
        ),
        ('targets."//a".run = ""\n', 'targets."//a".run = ""\ntargets."//a".inputs = ["y"]\n'),
        ('targets = { a.run = "" }', 'targets = { a.run = "", a.inputs = ["y"] }'),
        (
            "[targets.a]\nrun = ''\n[targets.a.env]\nA = ''",
            "[targets.a]\nrun = ''\ninputs = [\"y\"]\n[targets.a.env]\nA = ''",
        ),
        ('[targets.a]\nrun = ""\ninputs = ["y", "!*"]', '[targets.a]\nrun = ""\ninputs = ["y", "!*", "y"]'),
        ('[targets.a]\nrun = ""\ninputs = ["y"]', '[targets.a]\nrun = ""\ninputs = ["y"]'),
    ],
)
def test_an_input_is_added_in_the_style_of_its_target(ws, before, after):
    assert fixed(ws, before, "y") == after


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("", '\n[host]\npaths = ["/opt/x"]\n'),
        ("[host] # why\n", '[host] # why\npaths = ["/opt/x"]\n'),
        ("host = {}\n", 'host = { paths = ["/opt/x"] }\n'),
        ("host.bin = []\n", 'host.bin = []\nhost.paths = ["/opt/x"]\n'),
        ("[host]\npaths = ['/srv']\n", "[host]\npaths = ['/srv', \"/opt/x\"]\n"),
    ],
)
def test_a_host_file_is_added_to_host_paths(ws, before, after):
    target = 'targets.a.run = ""\n'
    assert fixed(ws, target + before, "/opt/x") == target + after


def test_a_new_key_and_a_new_table_at_the_very_end_stay_apart(ws):
    after = '[targets.a]\nrun = ""\ninputs = ["y"]\n\n[host]\npaths = ["/opt/x"]\n'
    assert fixed(ws, '[targets.a]\nrun = ""', "/opt/x", "y") == after


def test_scattered_tables_stay_where_they_are(ws):
    text = profile("p") + "[targets.a]\ninputs = []\nrun = ''\n" + profile("q") + "[targets.b]\nrun = ''\n"
    assert fixed(ws, text, "y") == text.replace("inputs = []", 'inputs = ["y"]')


@pytest.mark.parametrize(
    ("mark", "encoding"),
    [
        (b"", "latin-1"),
        (codecs.BOM_UTF8, "utf-8"),
        (codecs.BOM_BE, "utf-16-be"),
        (codecs.BOM_LE, "utf-16-le"),
    ],
)
def test_the_encoding_and_line_ends_are_kept(ws, mark, encoding):
    before = "# caf\xe9\r\n[targets.a]\r\nrun = ''\r\n"
    after = before + 'inputs = ["y"]\r\n'
    assert fixed(ws, mark + before.encode(encoding), "y") == mark + after.encode(encoding)


def test_awkward_names_are_granted_and_nothing_like_them(ws):
    names = ["a*.h", "b[1].h", "!c", 'd"\\\n', "e?", "f\udcff", "long" * 30]
    fixed(ws, "targets.a.run = ''", *names)
    granted = Patterns(load(ws).targets["//a"].inputs)
    assert all(map(granted.matches, names))
    assert not any(map(granted.matches, ["ab.h", "b1.h", "c", "ee"]))


def test_each_module_is_fixed_in_its_own_manifest_and_the_diff_shows_it(ws):
    ws.write("lib/a.c")
    ws.write("lib/b.c")
    module(ws, "lib", "[targets.obj]\nforeach = '*.c'\nrun = ''\n")
    graph = load(ws, "modules = ['lib']")
    found = [read(path, f"//lib:obj[lib/{item}]") for path in ("top.h", "lib/x.h") for item in ("a.c", "b.c")]
    assert fix(graph, found) == (
        "--- a/lib/hermetic.toml\n+++ b/lib/hermetic.toml\n@@ -1,3 +1,4 @@\n"
        " [targets.obj]\n foreach = '*.c'\n run = ''\n+inputs = [\"../top.h\", \"x.h\"]\n"
    )
    assert fix(graph, found) == ""


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ("[targets.a]\n", 'ignore = ["o"]\n\n[targets.a]\n'),
        ("# all\n\n# of a\n[targets.a]\n", '# all\n\nignore = ["o"]\n\n# of a\n[targets.a]\n'),
        ('name = "n"\n[targets.a]\n', 'name = "n"\nignore = ["o"]\n[targets.a]\n'),
    ],
)
def test_a_top_level_list_goes_above_the_tables(ws, before, after):
    target = load(ws, f"{before}run = ''").targets["//a"]
    assert fixing.amended("file", before, [fixing.Addition(target, "ignore", "o")]) == after


def test_two_new_keys_share_one_new_table_and_a_long_list_is_wrapped(ws):
    target = load(ws, "targets.a.run = ''").targets["//a"]
    paths = [f"/opt/kit-{number}" for number in range(20)]
    additions = [fixing.Addition(target, "paths", path) for path in paths]
    text = fixing.amended(
        "file", "targets.a.run = ''", [*additions, fixing.Addition(target, "bin", "/opt/b")]
    )
    graph = load(ws, text)
    assert (graph.host_paths, graph.host_bin) == (tuple(paths), ("/opt/b",))
    assert len(text.splitlines()) <= 10


def test_a_linked_manifest_stays_a_link_and_keeps_its_mode(ws):
    real = ws.write("real.toml", "targets.a.run = ''")
    real.chmod(0o640)
    os.symlink("real.toml", ws / "hermetic.toml")
    fix(load(ws), [read("y")])
    assert "inputs" in real.read_text()
    assert (real.stat().st_mode & 0o777, (ws / "hermetic.toml").is_symlink()) == (0o640, True)


def test_a_manifest_that_lost_the_target_meanwhile_is_left_alone(ws):
    graph = load(ws, "targets.a.run = ''")
    file = ws.manifest("targets.b.run = ''")
    with pytest.raises(FileError, match="changed during the audit"):
        fix(graph, [read("y")])
    assert file.read_text() == "targets.b.run = ''"
