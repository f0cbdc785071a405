import subprocess

import pytest

from hermetic.cli.main import COMMANDS
from tests.workspace import HERMETIC

ONE = '[targets."//one"]\nrun = "echo 1 > $HERMETIC_OUT/x"\n'


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(ws, command):
    assert f"Usage: hermetic {command}" in ws.hermetic(command, "--help").stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["//onee"], "did you mean //one"),
        (["-c", "novalue"], "KEY=VALUE"),
        (["-C", "nowhere"], "no such folder"),
        (["-f", "nothing.toml"], "cannot be read"),
        (["-j0"], "--jobs"),
        (["--store", "."], "is not a store"),
        (["--nonsense"], "--nonsense"),
    ],
)
def test_bad_usage_is_status_two_with_a_document(ws, flags, message):
    ws.manifest(ONE)
    result = ws.build(*flags, code=2)
    assert message in result.stderr
    assert (result.report["schema"], result.report["ok"]) == ("hermetic.report/v1", False)


def test_the_manifest_is_found_from_below_and_the_store_can_be_moved(ws, tmp_path):
    ws.manifest(ONE)
    ws.write("deep/down/file")
    result = ws.build(cwd="deep/down", env={"HERMETIC_STORE": str(tmp_path / "store")})
    assert result.target("//one")["path"].startswith(str(tmp_path / "store"))
    assert not ws.build("-C", ws.root, "--store", tmp_path / "store", cwd="/").ran
    assert not (ws / ".hermetic").exists()


def test_a_build_leaves_git_status_clean(ws):
    ws.manifest(ONE)
    subprocess.run(["git", "init", "-q"], cwd=ws.root, check=True)
    ws.build()
    assert subprocess.check_output(["git", "status", "--porcelain"], cwd=ws.root) == b"?? hermetic.toml\n"


def test_a_store_from_a_later_release_is_left_alone(ws):
    ws.manifest(ONE)
    ws.write(".hermetic/VERSION", "hermetic-store 2\n")
    assert "newer than this hermetic" in ws.build(code=2).stderr
    assert [path.name for path in (ws / ".hermetic").iterdir()] == ["VERSION"]


def test_a_no_op_build_imports_nothing_heavy(ws):
    ws.manifest(ONE)
    ws.build()
    imports = ws.build(env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    loaded = {line.rpartition("|")[2].strip() for line in imports.splitlines()}
    assert "hermetic.noop.reply" in loaded
    assert not loaded & {"click", "trio", "pyfuse3", "rich", "tomllib", "tomlkit", "grpc"}


def test_target_names_complete_in_the_shell(ws):
    ws.manifest(ONE)
    env = {"_HERMETIC_COMPLETE": "bash_complete", "COMP_WORDS": "hermetic build //o", "COMP_CWORD": "2"}
    assert ws.hermetic(env=env).stdout == "plain,//one\n"


def test_run_shows_only_its_inputs_and_leaves_nothing(ws):
    ws.write("a", "seen\n")
    ws.write("b c", "hidden\n")
    assert ws.hermetic("run", "-i", "a", "--", "cat", "a").stdout == "seen\n"
    assert "add -i 'b c'" in ws.hermetic("run", "-i", "a", "--", "cat", "b c", code=3).stderr
    assert ws.hermetic("run", "--mode", "record", "--", "cat", "b c").stdout == "hidden\n"
    ws.hermetic("run", "--", "sh", "-c", "echo x > a; exit 9", code=1)
    assert {path.name: path.read_text() for path in ws.root.iterdir()} == {"a": "seen\n", "b c": "hidden\n"}


def test_run_reads_standard_input_and_keeps_its_outputs(ws):
    command = [*HERMETIC, "run", "--json", "--", "sh", "-c", "tee $HERMETIC_OUT/copy"]
    done = subprocess.run(command, cwd=ws.root, env=ws.env, input=b"typed", capture_output=True, check=True)
    assert done.stdout.startswith(b"{") and b"typed" in done.stderr
    assert ws.output("run/copy") == "typed"


def test_run_allows_a_host_path_on_request(ws):
    tool = ws.write("../sdk/data", "sdk").resolve()
    hidden = ws.hermetic("run", "--json", "--", "cat", tool, code=3)
    assert hidden.violations == {("//run", "undeclared-host-read", str(tool))}
    assert ws.hermetic("run", "--host", tool.parent, "--", "cat", tool).stdout == "sdk"


def test_doctor_tries_a_real_run(ws):
    assert "ok    a run in the sandbox" in ws.hermetic("doctor").stdout
