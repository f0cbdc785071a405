"""Each example of docs/cookbook.md, as a new user meets it: built, then adopted, edited and extended."""

import importlib.metadata
import os
import shlex
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.workspace import REPOSITORY


class Example(NamedTuple):
    name: str
    plain: str  # builds it without hermetic
    init: str
    program: str  # prints something of every source; {} is the folder of the outputs
    edited: str
    added: dict[str, str]  # appended to each file, or made
    broken: dict[str, str] | None = None  # a new file that must fail the build or the tests


C_FILE = '#include <stdio.h>\n__attribute__((constructor)) static void added(void) { puts("added"); }\n'
EXAMPLES = [
    Example("make", "make", "hermetic init -- make", "{}/greet", "word.txt", {"src/added.c": C_FILE}),
    Example(
        "autotools",
        "test -e configure || autoreconf -i; ./configure && make",
        "hermetic init -- sh -c './configure && make'",
        "{}/greet",
        "src/main.c",
        {"src/added.h": C_FILE, "src/main.c": '#include "added.h"\n'},
    ),
    Example(
        "node",
        "npm run build",
        "hermetic init",
        "for file in {}/dist/*.js; do node $file; done",
        "src/main.ts",
        {"src/added.ts": 'declare const console: any;\nconsole.log("added");\nexport {};\n'},
    ),
    Example(
        "cargo",
        "cargo build --offline",
        "hermetic init",
        "for name in greet added; do test ! -e {0}/target/debug/$name || {0}/target/debug/$name; done",
        "src/main.rs",
        {"src/bin/added.rs": 'fn main() { println!("added"); }\n'},
        {"tests/first.rs": "#[test]\nfn fails() { panic!() }\n"},
    ),
    Example(
        "go",
        "go build -o ./ ./...",
        "hermetic init",
        "{}/greet",
        "greeting/greeting.go",
        {"greeting/added.go": 'package greeting\nfunc init() { Text += " added" }\n'},
        {"unused/wrong.go": 'package unused\nfunc F() int { return "text" }\n'},
    ),
    Example(
        "java",
        "javac -d classes src/*/*.java",
        "hermetic init",
        "java -cp {0}/classes greeting.Main; ls {0}/classes",
        "src/greeting/Main.java",
        {"src/added/Added.java": "package added;\nclass Added {}\n"},
    ),
]


def shell(ws, script):
    return subprocess.check_output(script, shell=True, cwd=ws.root, env=ws.env, text=True)


def copy(ws, name):
    shutil.copytree(REPOSITORY / "examples/cookbook" / name, ws.root, dirs_exist_ok=True)


def adopt(ws, command):
    """Returns the manifest, which must be short."""
    assert f"`{command}`" in (REPOSITORY / "docs/cookbook.md").read_text()
    assert "violation" not in ws.hermetic(*shlex.split(command)[1:]).stderr
    manifest = (ws / "hermetic.toml").read_text()
    assert len(manifest.splitlines()) < 25, manifest
    return manifest


def say_goodbye(file):
    file.write_text(file.read_text().replace("Hello", "Goodbye"))


def install_typescript(ws):
    """As `npm install` would, from the system's copy."""
    package = Path(shutil.which("tsc")).resolve().parent.parent
    shutil.copytree(package, ws / "node_modules/typescript", ignore=shutil.ignore_patterns("*server*", "loc"))
    (ws / "node_modules/.bin").mkdir()
    (ws / "node_modules/.bin/tsc").symlink_to("../typescript/bin/tsc")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda example: example.name)
def test_a_built_tree_is_adopted_and_then_follows_its_plain_tool(ws, tmp_path, example):
    ws.env |= {"GOCACHE": str(tmp_path / "go-cache"), "npm_config_update_notifier": "false"}
    copy(ws, example.name)
    if example.name == "node":
        install_typescript(ws)
    shell(ws, example.plain)
    manifest = adopt(ws, example.init)
    ours, plain = (example.program.format(folder) for folder in ("hermetic-out/build", "."))
    assert shell(ws, ours) == shell(ws, plain)
    assert not ws.build().ran

    say_goodbye(ws / example.edited)
    assert not ws.build().violations
    assert "Goodbye" in shell(ws, ours)

    for path, text in example.added.items():
        ws.write(path, ((ws / path).read_text() if (ws / path).exists() else "") + text)
    result = ws.build()
    assert not result.violations and "ran twice" not in result.stderr
    shell(ws, example.plain)
    assert "added" in shell(ws, ours)
    assert shell(ws, ours) == shell(ws, plain)
    assert (ws / "hermetic.toml").read_text() == manifest

    for path, text in (example.broken or {}).items():
        ws.write(path, text)
        assert path in ws.hermetic("test" if path.startswith("tests/") else "build", code=1).stderr


def install_in_venv(ws, packages):
    """A .venv with the project as an editable install, and with our own pytest and setuptools."""
    subprocess.run([sys.executable, "-m", "venv", "--without-pip", ws / ".venv"], check=True)
    packages.mkdir()
    for name in ("pytest", "pluggy", "iniconfig", "packaging", "pygments", "setuptools"):
        installed = importlib.metadata.distribution(name)
        for top in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
            source = installed.locate_file(top)
            (shutil.copytree if source.is_dir() else shutil.copy2)(source, packages / top)
    site = next((ws / ".venv").glob("lib/python*/site-packages"))
    (site / "tools.pth").write_text(f"{packages}\n")
    (site / "greeting.pth").write_text(f"{ws.root}/src\n")


def modules_in(folder):
    (wheel,) = folder.glob("dist/*.whl")
    with zipfile.ZipFile(wheel) as archive:
        return {name: archive.read(name) for name in archive.namelist() if name.endswith(".py")}


def test_a_python_project_gets_its_wheel_and_its_tests(ws, tmp_path):
    copy(ws, "python")
    install_in_venv(ws, tmp_path / "packages")
    plain = ".venv/bin/python -c 'import setuptools.build_meta as b; b.build_wheel(\"dist\")'"
    ws.write("src/greeting/removed.py")
    shell(ws, f"{plain} && .venv/bin/python -m pytest")
    os.remove(ws / "src/greeting/removed.py")  # build/lib still has it
    manifest = adopt(ws, "hermetic init")
    assert list(modules_in(ws / "hermetic-out/build")) == ["greeting/__init__.py"]

    say_goodbye(ws / "src/greeting/__init__.py")
    ws.write("src/greeting/added.py", "TEXT = 'added'\n")
    assert not ws.build().violations
    shell(ws, f"rm -r build && {plain}")
    assert modules_in(ws / "hermetic-out/build") == modules_in(ws.root)

    test = (
        "from greeting import added, greet\ndef test_it():\n    assert greet(added.TEXT) == 'Hello, added'\n"
    )
    ws.write("checks/test_added.py", test)
    result = ws.hermetic("test", "--json", code=1)
    assert "1 failed, 1 passed" in result.stderr and "Goodbye, added" in result.stderr
    assert not result.violations
    assert (ws / "hermetic.toml").read_text() == manifest
