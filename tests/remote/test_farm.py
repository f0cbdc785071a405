import os

import pytest

from tests.lua import PRIMES, copy_lua, run_lua
from tests.remote.projects import bulky, consume, farm, one_step, publish, two_steps, warnings


def test_lua_is_compiled_on_the_farm_and_works(ws, casd):
    copy_lua(ws.root)
    result = farm(ws, casd, "-c", "opt=-O0")
    assert len(result.statuses) == 35
    assert set(result.statuses.values()) == {"ran-remote"}
    assert run_lua(ws.root) == PRIMES


def test_a_remote_result_is_a_hit_only_for_a_build_that_uses_the_farm(ws, clone, casd, proxy):
    two_steps(ws)
    wire = proxy()
    assert set(farm(ws, wire).statuses.values()) == {"ran-remote"}
    sent = len(wire.sent)
    assert set(farm(ws, wire).statuses.values()) == {"shallow-hit"}
    assert len(wire.sent) == sent
    assert set(farm(clone(), casd).statuses.values()) == {"remote-hit"}
    assert ws.build().ran == {"//upper", "//twice"}


def test_a_remote_result_is_never_published(ws, clone, casd):
    two_steps(ws)
    for _ in range(2):
        assert not publish(ws, casd, "--remote-exec", casd.url).ran
    assert consume(clone(), casd).ran == {"//upper", "//twice"}


@pytest.mark.parametrize("command", [["audit"], ["verify"], ["build", "--mode", "record"]], ids=" ".join)
def test_commands_that_observe_do_not_use_the_farm(ws, casd, command):
    ws.write("undeclared")
    one_step(ws, "cat undeclared || true")
    assert farm(ws, casd).statuses == {"//it": "ran-remote"}
    result = ws.hermetic(*command, "--json", "--remote-exec", casd.url, code=None)
    assert result.violations == {("//it", "undeclared-read", "undeclared")}


def test_all_that_was_granted_is_in_the_key_though_it_is_never_read(ws, casd):
    ws.write("in/unread")
    one_step(ws, "true", 'inputs = ["in"]')
    changes = [
        lambda: None,
        lambda: ws.write("in/unread", "edited"),
        lambda: ws.write("in/new"),
        lambda: (ws / "in/new").chmod(0o755),
        lambda: one_step(ws, "true", 'inputs = ["in"]\n[config]\nunread = "1"'),
        lambda: one_step(ws, "true", 'inputs = ["in"]\n[remote]\nplatform = { OSFamily = "linux" }'),
    ]
    for change in changes:
        change()
        assert farm(ws, casd).statuses == {"//it": "ran-remote"}
    ws.write("not-granted")
    assert farm(ws, casd).statuses == {"//it": "shallow-hit"}
    assert farm(ws, casd, "--no-cache").statuses == {"//it": "ran-remote"}


def test_a_recipe_is_answered_on_the_farm_as_it_is_here(ws, clone, casd):
    ws.write("lib/src/a b.c", "a")
    ws.write("lib/src/it's.c", "b")
    ws.write(
        "lib/recipe.sh",
        """#!/bin/sh -e
        hermetic log "a message"; echo "an error" >&2; echo scribble >> "src/a b.c"
        hermetic declare-output said
        exec > "$HERMETIC_OUT/said"
        printf '%s\\n' "$@" "$OWN" "$PWD"; umask
        env | grep -v -e ^OLDPWD= -e ^_= -e ^SHLVL= | sort
        hermetic config-get odd; hermetic config-get unset default; hermetic config-get unset || echo $?
        hermetic glob 'src/*.c'; hermetic glob -0 'src/*.c'; hermetic glob '*.none'
        hermetic source "src/it's.c"; hermetic need --id //dep; ls -R "$(hermetic need //dep)"
        cd "$HERMETIC_OUT"; mkdir empty; ln -s ../dangling link; cp "$0" tool
        """,
        executable=True,
    )
    ws.write(
        "lib/hermetic.toml",
        """[targets.it]
        recipe = "recipe.sh"
        args = ["$(one)", "it's\\ntwo"]
        inputs = ["src/*.c", "*.none"]
        deps = ["//dep"]
        env = { OWN = "`own` $HOME" }
        """,
    )
    ws.manifest("""
        modules = ["lib"]
        [targets."//dep"]
        run = 'mkdir "$HERMETIC_OUT/folder"; echo > "$HERMETIC_OUT/file"'
    """)
    config = ("-c", "odd=-n '\"$(x)\\n%s\n*")
    other = clone()
    there, here = farm(ws, casd, *config), other.build(*config)
    assert set(there.statuses.values()) == {"ran-remote"}, there.stderr
    assert ws.output("lib.it/said") == other.output("lib.it/said")
    assert there.target("//lib:it")["tree"] == here.target("//lib:it")["tree"]
    assert "a message" in there.stderr and "an error" in there.stderr
    assert (ws / "lib/src/a b.c").read_text() == "a"


def test_large_inputs_and_outputs_are_streamed(ws, casd):
    content = bulky(ws)
    assert farm(ws, casd).statuses == {"//it": "ran-remote"}
    assert (ws / "hermetic-out/it/bulk").read_bytes() == content


@pytest.mark.parametrize("call", ["source in/b", "source in", "glob 'in/*'", "need //other"])
def test_a_run_that_asks_for_more_is_repeated_here_even_if_it_carries_on(ws, casd, call):
    ws.write("in/a")
    ws.write("in/b")
    more = 'inputs = ["in/*", "!in/b"]\n[targets."//other"]\nrun = "true"'
    one_step(ws, f'hermetic {call} > "$HERMETIC_OUT/answer" || true', more)
    result = farm(ws, casd, "//it")
    assert result.statuses["//it"] == "ran"
    assert "asked for what was not sent" in result.stderr
    assert ws.output("it/answer")


def test_a_run_that_fails_on_the_farm_gets_a_real_report_here(ws, casd):
    ws.write("undeclared", "do not send")
    one_step(ws, "cat undeclared")
    result = farm(ws, casd, code=3)
    assert result.violations == {("//it", "undeclared-read", "undeclared")}
    assert not warnings(result)
    assert not casd.blob(b"do not send").exists()


@pytest.mark.parametrize(
    ("run", "more", "error"),
    [
        ("hermetic declare-output absent", "", "did not produce"),
        ('mkfifo "$HERMETIC_OUT/pipe"', "", "not a file"),
        ("sleep 600", "timeout = 1", "timed out"),
    ],
)
def test_what_fails_here_does_not_pass_on_the_farm(ws, casd, run, more, error):
    one_step(ws, run, more)
    assert error in farm(ws, casd, code=1).stderr


def test_a_link_is_sent_as_a_link_and_not_followed(ws, casd, tmp_path):
    ws.write(tmp_path / "outside/file", "do not send")
    os.symlink("../outside", ws / "link")
    one_step(ws, 'readlink link > "$HERMETIC_OUT/target"', 'inputs = ["link", "link/file"]')
    assert farm(ws, casd).statuses == {"//it": "ran-remote"}
    assert ws.output("it/target") == "../outside\n"
    assert not casd.blob(b"do not send").exists()


@pytest.mark.parametrize(
    "more",
    [
        'pass-env = ["TOKEN"]',
        "cache = false",
        'outputs = ["made"]',
        'tool-caches = ["kept"]',
        'inputs = [".git"]',
    ],
)
def test_targets_that_rest_on_this_machine_are_not_sent(ws, proxy, more):
    one_step(ws, ": > made", more)
    wire = proxy()
    assert farm(ws, wire, env={"TOKEN": "hunter2"}).ran == {"//it"}
    assert not wire.sent


def test_a_worker_without_the_projects_tools_is_not_used(ws, casd, tmp_path):
    ws.write(tmp_path / "sdk/uname", "#!/bin/sh\necho ours\n", executable=True)
    one_step(ws, 'uname > "$HERMETIC_OUT/said"', f'[host]\nbin = ["{tmp_path}/sdk"]')
    assert farm(ws, casd).ran == {"//it"}
    assert ws.output("it/said") == "ours\n"


@pytest.mark.parametrize("where", ["in", "out"])
def test_names_that_the_api_cannot_carry_are_built_here(ws, casd, where):
    ws.write("in/odd\udcff" if where == "in" else "in/plain")
    one_step(ws, r""": > "$HERMETIC_OUT/$(printf 'odd\377')" """, 'inputs = ["in"]')
    assert farm(ws, casd).ran == {"//it"}
    assert os.listdir(ws / "hermetic-out/it") == ["odd\udcff"]


def test_the_farm_is_sent_dependencies_that_came_from_the_cache(ws, clone, casd):
    ws.write("in/a", "a")
    ws.write("in/b", "b")
    parts = """[targets."//parts"]\nforeach = "in/*"\nrun = 'cp "$HERMETIC_ITEM" "$HERMETIC_OUT"'"""
    one_step(ws, 'cat "$(hermetic need //parts)"/* > "$HERMETIC_OUT/all"', f'deps = ["//parts"]\n{parts}')
    publish(ws, casd, "//parts")
    other = clone()
    result = consume(other, casd, "//it", "--remote-exec", casd.url)
    assert (result.statuses["//parts"], result.statuses["//it"]) == ("remote-hit", "ran-remote")
    assert other.output("it/all") == "ab"


def test_a_leftover_looks_older_than_its_source_on_the_farm_too(ws, casd):
    ws.write("a.c", "new")
    ws.write("z.o", "old")
    one_step(ws, '[ a.c -nt z.o ] && cp a.c z.o; cp z.o "$HERMETIC_OUT"', 'inputs = ["a.c", "z.o"]')
    assert farm(ws, casd).statuses == {"//it": "ran-remote"}
    assert ws.output("it/z.o") == "new"


def test_a_private_output_stays_private(ws, casd):
    one_step(ws, 'umask 077; echo key > "$HERMETIC_OUT/key"')
    assert farm(ws, casd).ran == {"//it"}
    assert (ws / "hermetic-out/it/key").stat().st_mode & 0o077 == 0
