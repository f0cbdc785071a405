"""Toolchains laid out as their installers do, in a home folder of the test's own."""

import os
import subprocess
import tomllib

import pytest

from hermetic.manifest.toolchains import Toolchains, differences
from hermetic.probe import Probe
from tests.home import home_folder
from tests.workspace import Workspace

SYSTEM = "/usr/bin:/bin"


@pytest.fixture
def home(ws):
    with home_folder() as folder:
        ws.env |= {"HOME": str(folder), "PATH": SYSTEM}
        for name in ("RUSTUP_HOME", "CARGO_HOME", "RUSTUP_TOOLCHAIN", "PYENV_VERSION"):
            ws.env.pop(name, None)
        yield Workspace(folder)


def script(home, path, text):
    return home.write(path, f"#!/bin/sh\n{text}\n", executable=True)


def host_table(ws):
    return tomllib.loads((ws / "hermetic.toml").read_text())["host"]


def make_venv(folder):
    subprocess.run(["/usr/bin/python3", "-m", "venv", "--without-pip", folder], check=True)
    return next(folder.glob("lib/python*/site-packages"))


def install_rustup(home, data=".rustup"):
    script(home, ".cargo/bin/rustup", 'exec "${RUSTUP_HOME:-$HOME/.rustup}/toolchains/stable/bin/${0##*/}"')
    (home / ".cargo/bin/rustc").symlink_to("rustup")
    home.write(".cargo/credentials.toml")
    home.write(f"{data}/settings.toml")
    script(home, f"{data}/toolchains/stable/bin/rustc", "echo stable")


def test_the_manuals_entries_work_for_rustup_pyenv_and_nvm(ws, home):
    install_rustup(home)
    script(home, ".pyenv/shims/python3", f'exec {home.root}/.pyenv/versions/3/bin/"${{0##*/}}"')
    script(home, ".pyenv/versions/3/bin/python3", "echo three")
    script(home, ".nvm/versions/node/v22/lib/node_modules/npm/cli", "echo npm")
    (home / ".nvm/versions/node/v22/bin").mkdir()
    (home / ".nvm/versions/node/v22/bin/npm").symlink_to("../lib/node_modules/npm/cli")
    ws.manifest("""
        host.paths = ["~/.rustup", "~/.pyenv", "~/.nvm/versions/node/v22"]
        host.bin = ["~/.cargo/bin", "~/.pyenv/shims", "~/.nvm/versions/node/v22/bin"]
        targets.t.run = '{ rustc; python3; npm; touch ~/own; } >$HERMETIC_OUT/said'
    """)
    ws.build()
    assert ws.output("t/said") == "stable\nthree\nnpm\n"
    script(home, ".rustup/toolchains/stable/bin/rustc", "echo updated")
    ws.build()
    assert ws.output("t/said").startswith("updated\n")


def test_init_takes_the_shells_tools_even_from_inside_a_script_and_says_so(ws, home):
    install_rustup(home, "elsewhere")
    (make_venv(home / "venv") / "mine.py").write_text("print('mine')")
    ws.write("build.sh", "rustc >said; python3 -m mine >>said || true")
    env = {
        "PATH": f"{home.root}/venv/bin:{home.root}/.cargo/bin:{SYSTEM}",
        "RUSTUP_HOME": f"{home.root}/elsewhere",
    }
    stderr = ws.hermetic("init", "--", "sh", "-e", "build.sh", env=env).stderr
    assert f"your shell's python3 is {home.root}/venv/bin/python3" in stderr
    assert ws.output("build/said") == "stable\nmine\n"
    assert sorted(host_table(ws)["paths"]) == ["~/elsewhere", "~/venv"]


def test_fix_finds_a_missing_program_and_what_a_virtual_environment_points_to(ws, home):
    (make_venv(home / "venv") / "other.pth").write_text(f"{home.root}/code/other\n")
    home.write("code/other/other.py", "print('other')")
    home.write("venv/bin/tool", f"#!{home.root}/venv/bin/python3\nimport other\n", executable=True)
    ws.manifest("targets.t.run = 'tool'")
    ws.audit("--fix", env={"PATH": f"{home.root}/venv/bin:{SYSTEM}"})
    assert host_table(ws) == {"paths": ["~/code/other", "~/venv"], "bin": ["~/venv/bin"]}


def test_an_activated_venv_in_the_project_runs_its_scripts_and_editable_installs(ws, home):
    (make_venv(ws / ".venv") / "app.pth").write_text(f"{ws.root}/src\n")
    ws.write(".venv/bin/app", f"#!{ws.root}/.venv/bin/python3\nimport app\n", executable=True)
    ws.write("src/app.py", "open('said', 'w').write('one')")
    ws.hermetic("init", "--", "app", env={"PATH": f"{ws.root}/.venv/bin:{SYSTEM}"})
    assert host_table(ws) == {"bin": [".venv/bin"]}
    ws.write("src/app.py", "open('said', 'w').write('two')")
    ws.build()
    assert ws.output("build/said") == "two"


@pytest.mark.parametrize(
    ("file", "others", "entry"),
    [
        ("sdk/lib/x/y.so", "sdk/bin/cc", "sdk"),
        (".cargo/bin/cargo", ".cargo/credentials.toml", ".cargo/bin"),
        (".cargo/registry/src/a/lib.rs", "", ".cargo/registry"),
        (".local/share/kit/bin/a", ".local/bin/b .local/share/kit/lib/c", ".local/share/kit"),
        ("work/private/key", "work/bin/a work/lib/b", "work/private/key"),
        (".ssh/id", "", ".ssh/id"),
        ("sibling", "bin/a lib/b", "sibling"),
    ],
)
def test_a_host_file_stands_for_its_installation_and_for_no_more(ws, home, monkeypatch, file, others, entry):
    monkeypatch.setenv("HOME", str(home.root))
    for path in (file, *others.split()):
        home.write(path)
    assert Toolchains(str(ws.root), Probe()).installation(str(home / file)) == str(home / entry)


def test_a_difference_from_the_shell_is_told_until_host_bin_ends_it(home, monkeypatch):
    make_venv(home / "venv")  # its python3 is a link to the very one that the sandbox has
    folder = str(home / "venv/bin")
    monkeypatch.setenv("PATH", os.pathsep.join([folder, SYSTEM]))
    (sentence,) = differences((), programs=["python3"])
    assert f"{folder}/python3" in sentence and f'add "{folder}" to [host] bin' in sentence
    assert differences([folder], programs=["python3"]) == []
