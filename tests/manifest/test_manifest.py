import codecs
import os

import pytest

from hermetic import limits
from hermetic.graph import Remote
from hermetic.probe import Probe
from tests.manifests import load, refusal

SHA = "ab" * 32


def test_every_key_of_a_target_reaches_the_graph(ws):
    graph = load(
        ws,
        f"""\
        name = "demo"
        version = "1.2"
        hermetic-version = "0.1"

        [targets."//obj"]
        run = "true"

        [targets."//app"]
        recipe = "./app/link.sh"
        args = ["-v", "two words"]
        inputs = ["src", "!src/*.bak"]
        deps = ["//obj", "//obj"]
        env = {{ STD = "c11", JOBS = 2 }}
        pass-env = ["MODE"]
        timeout = 1.5
        network = true
        sha256 = {{ "./dl/a.tar" = "{SHA.upper()}" }}
        """,
    )
    app = graph.targets["//app"]
    assert graph.targets["//obj"].command == ("/bin/sh", "-ec", "true")
    assert (app.command, app.recipe) == (("/workspace/app/link.sh", "-v", "two words"), "app/link.sh")
    assert (app.inputs, app.deps) == (("src", "!src/*.bak"), ("//obj",))
    assert (app.env, app.pass_env) == ({"STD": "c11", "JOBS": "2"}, ("MODE",))
    assert (app.cache, app.timeout, app.network, app.sha256) == (True, 1.5, True, {"dl/a.tar": SHA})
    assert (app.file, app.line) == (str(ws / "hermetic.toml"), 8)
    assert [(module.name, module.version) for module in graph.modules] == [("demo", "1.2")]


def test_config_is_text_and_the_command_line_wins(ws):
    text = '[config]\nopt = "-O2"\njobs = 4\nlto = true\nName = "Mixed"\n[targets.a]\nrun = ""'
    config = load(ws, text, config={"opt": "-O0", "new": ""}).targets["//a"].config
    assert config == {"opt": "-O0", "jobs": "4", "lto": "true", "Name": "Mixed", "new": ""}


def test_caching_off_makes_every_target_run_and_allows_the_network(ws):
    graph = load(ws, 'caching = false\n[targets."//a"]\nrun = ""\ncache = true\nnetwork = true')
    assert graph.targets["//a"].cache is False


def test_a_target_with_only_deps_is_an_alias(ws):
    alias = load(ws, '[targets."//all"]\ndeps = ["a"]\n[targets."//a"]\nrun = ""').targets["//all"]
    assert (alias.command, alias.union, alias.deps) == ((), False, ("//a",))


def test_foreach_makes_a_sorted_run_for_each_file_and_link_and_their_union(ws):
    for path in ("src/b.c", "src/a.c", "src/a.h", "src/old.c", "src/x.swp.c", "src/sub/c.c", "other/d.c"):
        ws.write(path)
    os.symlink("a.c", ws / "src/link.c")
    graph = load(
        ws,
        """
        ignore = ["**/*.swp.c"]
        [targets."//gen"]
        run = ""
        [targets."//obj"]
        foreach = ["src/*.c", "!src/old.c"]
        deps = ["gen"]
        run = ""
        """,
    )
    union, run = graph.targets["//obj"], graph.targets["//obj[src/a.c]"]
    assert union.deps == ("//obj[src/a.c]", "//obj[src/b.c]", "//obj[src/link.c]")
    assert (union.union, union.command) == (True, ())
    assert (run.item, run.group, run.deps, run.line) == ("src/a.c", "//obj", ("//gen",), 5)
    assert graph.default == ("//gen", "//obj")


def items(ws, foreach, **options):
    graph = load(ws, f'[targets."//t"]\nrun = ""\nforeach = {foreach}', **options)
    return [graph.targets[name].item for name in graph.targets["//t"].deps]


def test_foreach_with_a_final_slash_takes_folders(ws):
    for path in ("pkgs/a/deep/x", "pkgs/b/y", "pkgs/c/z", "pkgs/file"):
        ws.write(path)
    assert items(ws, '["pkgs/*/", "!pkgs/c"]') == ["pkgs/a", "pkgs/b"]
    assert items(ws, '"**/deep/"') == ["pkgs/a/deep"]
    assert items(ws, '"pkgs/a"') == ["pkgs/a/deep/x"]


def test_foreach_never_finds_the_store_or_what_is_always_ignored(ws):
    for path in ("a.c", ".git/b.c", "hermetic-out/c.c", ".hermetic/d.c", "cache/e.c", "x/__pycache__/f.c"):
        ws.write(path)
    assert items(ws, '"**/*.c"', store=str(ws / "cache")) == ["a.c"]


def test_a_foreach_that_matches_nothing_is_warned_of(ws):
    graph = load(ws, '[targets."//t"]\nrun = ""\nforeach = "*.c"')
    assert graph.warnings == (f"{ws.root}/hermetic.toml:1: the foreach of //t matches nothing",)


def test_all_that_was_looked_at_is_noted_in_the_probe(ws):
    ws.write("src/a.c")
    probe = Probe()
    load(ws, 'host.paths = ["~/x"]\n[targets."//t"]\nrun = ""\nforeach = "src/*.c"', probe=probe)
    assert str(ws / "src") in probe.listings
    assert "HOME" in probe.environment


def test_host_paths_become_absolute(ws, monkeypatch):
    monkeypatch.setenv("HOME", "/home/someone")
    graph = load(ws, '[host]\npaths = ["/opt/sdk/", "~/.rustup", "../sdk"]\nbin = ["/opt/sdk/bin"]')
    assert graph.host_paths == ("/opt/sdk", "/home/someone/.rustup", str(ws.root.parent / "sdk"))
    assert graph.host_bin == ("/opt/sdk/bin",)


def test_a_host_path_that_links_into_the_workspace_is_refused(ws):
    os.symlink(ws.root, ws.root.parent / "alias")
    assert "is inside the workspace" in refusal(ws, 'host.paths = ["../alias/src"]')


def test_remote_settings_are_read_but_no_password_is_taken_or_repeated(ws):
    text = '[remote]\ncache = "grpcs://cache"\ninstance = "main"\nupload = "clean"\nplatform = { OS = "x" }'
    assert load(ws, text).remote == Remote("grpcs://cache", None, "main", "clean", {"OS": "x"})
    message = refusal(ws, '[remote]\ncache = "grpc://me:hunter2@cache"')
    assert "secrets belong in the environment" in message
    assert "hunter2" not in message


T = '[targets."//a"]\nrun = "true"\n'


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("\ndefualt = []", 2, 'unknown key "defualt"; did you mean default?'),
        (T + 'input = ["a"]', 3, "did you mean inputs?"),
        (T + "pass_env = []", 3, "did you mean pass-env?"),
        (T + "zzz = 1", 3, "the keys here are run, recipe"),
        ("[host]\npath = []", 2, "did you mean paths?"),
        ("[remote]\ntoken = 'x'", 2, 'unknown key "token"'),
        ("[targets.a]\nrun = '''\ninput = 1\n[targets.b]\n'''\ninput = 1", 6, "did you mean inputs?"),
        ('\ntargets."//a".run = ""\ntargets."//a".input = []', 3, "did you mean inputs?"),
        ('[targets]\na = { run = """\n""", input = [] }', 3, "did you mean inputs?"),
        (T + 'inputs = "a.c"', 3, 'must be a list, not a string; write ["a.c"]'),
        (T + 'inputs = [\n"a", # "b"\n3]', 5, "each entry of inputs must be a string, not a number"),
        (T + 'inputs = [\n"a",\n"/etc"]', 5, '"/etc" in inputs is absolute'),
        (T + 'inputs = ["../x"]', 3, "holds '..'"),
        (T + 'foreach = ""', 3, "is not a path"),
        (T + "foreach = 3", 3, "must be a list"),
        ('ignore = ["!"]', 1, "is not a path"),
        (T + 'cache = "no"', 3, "must be true or false"),
        (T + "timeout = 0", 3, "seconds above 0"),
        (T + "timeout = true", 3, "seconds above 0"),
        (T + "timeout = nan", 3, "seconds above 0"),
        (T + 'recipe = "x"', 3, "both run and recipe"),
        (T + 'args = ["x"]', 3, "args but no recipe"),
        ('[targets."//a"]\ninputs = ["x"]', 1, "nothing to run"),
        ('[targets."//a"]\nrecipe = "/bin/true"', 2, "inside the workspace"),
        ('[targets."//a"]\nrecipe = "a/../../x"', 2, "inside the workspace"),
        ('[targets."//a"]\nrun = "a\\u0000"', 2, "holds a NUL"),
        ('[targets."//a"]\nrun = "caf\udce9"', 2, "the byte \\xe9; save the file as UTF-8"),
        pytest.param(f'[targets."//a"]\nrun = "{"x" * 2**17}"', 2, "move it to a file", id="long run"),
        (T + '[targets."//app"]\nrun = ""\n[targets.b]\ndeps = ["//apq"]', 6, "did you mean //app?"),
        ('default = ["//nothing"]', 1, "not a target"),
        ('default = ["//a[hermetic.toml]"]\n' + T + 'foreach = "*"', 1, "name //a instead"),
        (T + "network = true", 3, "add cache = false"),
        (T + 'sha256 = { a = "12" }', 3, "64 hex digits"),
        (T + f'sha256 = {{ "../a" = "{SHA}" }}', 3, "relative to $HERMETIC_OUT"),
        (T + f'sha256 = {{ a.tar = "{SHA}" }}', 3, "quote a key that holds a dot"),
        (T + 'env = { "A=B" = "" }', 3, "not a variable's name"),
        (T + 'env = { HERMETIC_OUT = "/" }', 3, "hermetic's own"),
        (T + 'pass-env = ["HERMETIC_REMOTE_HEADERS"]', 3, "hermetic's own"),
        (T + 'env = { A = "" }\npass-env = ["A"]', 4, "both env and pass-env"),
        ("[config]\nopt = [1]", 2, "must be a string, not a list"),
        ('[targets."//a/b"]\nrun = ""\n[targets."//a:b"]\nrun = ""', 3, "//a:b collides with //a/b (herm"),
        (T + '[targets.a]\nrun = ""', 3, "//a is defined twice"),
        *((f'[targets."{name}"]\nrun = ""', 1, "not a target name") for name in ("", "//", "//.", "//./")),
        ('[targets."//a[b]"]\nrun = ""', 1, "bracket"),
        ('[targets."//a\\u001b"]\nrun = ""', 1, "control character"),
        pytest.param(f'[targets.{"a" * 256}]\nrun = ""', 1, "shorten it", id="long name"),
        ("[targets]\na = 1", 2, "must be a table"),
        ('hermetic-version = "99.0"\nnovelty = 1', 1, "needs hermetic 99.0 or later"),
        ('hermetic-version = "new"', 1, "lowest version"),
        ('[host]\npaths = ["vendor"]', 2, "is inside the workspace; list it under the inputs"),
        ('[host]\npaths = ["~other/x"]', 2, "only ~/ is expanded"),
        ('[host]\nbin = ["/a:/b"]', 2, "PATH cannot carry"),
        ('[remote]\nupload = "all"', 2, "one of none, clean, verified"),
        ('[remote]\nexec = "http://farm"', 2, "grpc://HOST:PORT"),
        ("```toml", 1, "not valid TOML: Invalid statement at column 1; check the text at '```toml'"),
        ('\nname = "\udc95\\x"', 2, "save the file as UTF-8"),
        ("\nname = \u201cx\u201d", 2, "retype the character '\\u201c'"),
        ('\nname = """x\n', 2, "at the end of the file"),
        pytest.param("\nx = " + "[" * 10**5, 2, "nests more than", id="deep lists"),
        pytest.param("\nx = " + "{a=" * 10**5, 2, "nests more than", id="deep braces"),
        pytest.param("\n" + "a." * 10**5 + "a = 1", 2, "nests more than", id="deep key"),
        pytest.param("\n[" + "a." * 10**5 + "a]", 2, "nests more than", id="deep header"),
        pytest.param("\nx = " + "1" * 10**4, 2, "too many digits", id="long number"),
        pytest.param("\nconfig.x = 0x" + "1" * 10**4, 2, "too many digits", id="long hex number"),
    ],
)
def test_a_fault_is_named_with_its_line_and_its_fix(ws, text, line, words):
    ws.write("hermetic.toml", text)
    message = refusal(ws)
    assert message.startswith(f"hermetic.toml:{line}: ")
    assert words in message


def test_a_manifest_past_the_size_limit_is_refused(ws):
    ws.write("hermetic.toml", b"#" * (limits.MANIFEST_BYTES + 1))
    assert "larger than the limit" in refusal(ws)


SAMPLE = "# caf\xe9\n[targets.\"//caf\xe9\"]\nrun = '''\necho one\necho two\n'''\n"


@pytest.mark.parametrize(
    "data",
    [
        codecs.BOM_UTF8 + SAMPLE.encode(),
        SAMPLE.replace("\n", "\r\n").encode(),
        SAMPLE.replace("\n", "\r\n").encode("utf-16"),
        codecs.BOM_UTF16_BE + SAMPLE.encode("utf-16-be"),
        SAMPLE.encode("utf-16-le"),
        SAMPLE.encode().replace(b"# caf\xc3\xa9", b"# caf\xe9"),
    ],
    ids=["bom", "crlf", "utf-16", "utf-16-be", "utf-16 with no mark", "latin-1 comment"],
)
def test_a_manifest_reads_the_same_however_it_was_saved(ws, data):
    ws.write("hermetic.toml", data)
    target = load(ws).targets["//caf\xe9"]
    assert (target.command[-1], target.line) == ("echo one\necho two\n", 2)


@pytest.mark.parametrize(
    ("kind", "path", "advice"),
    [
        ("undeclared-read", "gen/b.h", 'add "gen/b.h" to inputs of //obj'),
        ("undeclared-read", 'a[1]*"\n.h', 'add "a[[]1][*]\\"\\n.h" to inputs of //obj'),
        ("undeclared-read", "!x\udcff", 'add "./!x?" to inputs of //obj'),
        ("undeclared-host-read", "/opt/x", 'add "/opt/x" to [host] paths'),
        ("unused-input", "*.h", 'remove "*.h" from inputs of //obj'),
        ("unused-input", "b.h", 'narrow inputs of //obj, or add "!b.h" to them'),
        (
            "undeclared-write",
            "a.o",
            'add "*.o" to outputs of //obj to keep it, or to ignore if it is scratch',
        ),
    ],
)
def test_advice_gives_the_very_line_for_the_group(ws, kind, path, advice):
    ws.write("a.c")
    graph = load(ws, '[targets."//obj"]\nforeach = "*.c"\ninputs = ["*.h"]\nrun = ""')
    assert graph.advice(graph.targets["//obj[a.c]"], kind, path, None) == advice
