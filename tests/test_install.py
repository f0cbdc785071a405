"""Installed as a user would, away from the checkout, it builds an example."""

import shutil
import subprocess
import sys

import pytest

from tests.workspace import REPOSITORY


def run(*command, **options):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True, **options).stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_builds_an_example(tmp_path, origin):
    source, products = tmp_path / "source", shutil.ignore_patterns("__pycache__", "built")
    for name in ("hermetic", "paths", "sandbox"):
        shutil.copytree(REPOSITORY / name, source / name, ignore=products)
    for name in ("pyproject.toml", "setup.py", "MANIFEST.in", "README.md"):
        shutil.copy(REPOSITORY / name, source)
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    pip, hermetic = tmp_path / "venv/bin/pip", tmp_path / "venv/bin/hermetic"
    if origin == "wheel":
        run(pip, "wheel", "-q", "--no-deps", "-w", tmp_path, source)
        (package,) = tmp_path.glob("hermetic-*.whl")
    else:
        git = ("git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", "-C", source)
        for step in (("init", "-q"), ("add", "."), ("commit", "-qm", "All")):
            run(*git, *step)
        package = f"git+file://{source}"
    run(pip, "install", "-q", package)
    shutil.rmtree(source)

    example = shutil.copytree(
        REPOSITORY / "examples/hello",
        tmp_path / "hello",
        ignore=shutil.ignore_patterns(".hermetic", "hermetic-out"),
    )
    env = {"PATH": "/usr/bin:/bin"}
    run(hermetic, "audit", "--html", "report.html", cwd=example, env=env)
    run(hermetic, "build", cwd=example, env=env)
    assert run(example / "hermetic-out/hello/hello") == "Hello, world!\n"
    assert "<script" in (example / "report.html").read_text()

    (tmp_path / "made").mkdir()
    (tmp_path / "made/Makefile").write_text("out: Makefile\n\tcp $< $@\n")
    assert run(f"{hermetic}-make", cwd=tmp_path / "made", env=env) == "cp Makefile out\n"
    (tmp_path / "made/out").unlink()
    run(hermetic, "verify", "--require-cached", cwd=tmp_path / "made", env=env)
