"""Recognises a project by its files, and drafts the targets that build and test it."""

import json
import re
import shlex
import shutil
import subprocess
import tomllib
from dataclasses import replace

from hermetic.errors import UsageError
from hermetic.manifest.adopt import downloads, npm_scripts
from hermetic.manifest.adopt.drafts import BUILD, EVERYTHING, TEST, Draft, Folder

# The current folder is left out of the search: its build folder would pass for a package.
_FIND_MODULES = "import importlib.util as u, sys; del sys.path[0]; print(*filter(u.find_spec, sys.argv[1:]))"


def recognise(folder: Folder, download: bool = True) -> list[Draft]:
    """Without `download`, the targets use the packages that are installed already."""
    recognised = (each(folder, download) for each in (_cargo, _go, _npm, _python, _java))
    return next(filter(None, recognised), [])


def _names(drafts: list[Draft]) -> tuple[str, ...]:
    return tuple(draft.name for draft in drafts)


def _cargo(folder: Folder, download: bool) -> list[Draft]:
    if not folder.has("Cargo.toml"):
        return []
    deps = downloads.cargo(folder) if download else []
    cargo = "--offline" + "".join(f" --config {shlex.quote(file)}" for file in downloads.cargo_settings(deps))
    # The lock is named, or it would be taken for an old product where git ignores it.
    inputs = ("Cargo.toml", "Cargo.lock", "build.rs", "src", "tests", "examples", "benches", *_names(deps))
    reproducible = {"CARGO_INCREMENTAL": "0"}
    return [
        *deps,
        Draft(BUILD, f"cargo build {cargo}", inputs, env=reproducible),
        Draft(TEST, f'cargo test {cargo} "$@"', (EVERYTHING, "Cargo.lock", *_names(deps)), test=True),
    ]


def _go(folder: Folder, download: bool) -> list[Draft]:
    if not folder.has("go.mod"):
        return []
    deps = downloads.go(folder) if download else []
    env = {**deps[0].env, "GOPROXY": "off"} if deps else {}
    sources = folder.files("**/*.go", "!**/*_test.go", "!**/testdata", "!**/_*")
    is_program = any(_is_go_program(folder, path) for path in sources)
    build = "go build" + " -buildvcs=false" * folder.has(".git")  # or each commit would change the program
    run = f"{build} -o /dev/null ./..."
    if is_program:  # given a folder, go builds only the programs and what they import
        run += f' && {build} -o "$HERMETIC_OUT/" ./...'
    return [
        *deps,
        Draft(BUILD, run, ("go.*", "**/*.go", *_names(deps)), env=env),
        Draft(TEST, 'go test ./... "$@"', (EVERYTHING, *_names(deps)), test=True, env=env),
    ]


def _is_go_program(folder: Folder, path: str) -> bool:
    parts = path.split("/")
    if any(folder.has("/".join([*parts[:count], "go.mod"])) for count in range(1, len(parts))):
        return False  # another module's
    with open(f"{folder.root}/{path}", "rb") as file:
        start = file.read(1 << 14)
    return bool(re.search(rb"(?m)^package main\b", start)) and b"//go:build" not in start


def _npm(folder: Folder, download: bool) -> list[Draft]:
    scripts = folder.table("package.json", json.loads, "scripts") or {}
    wanted = (folder.table("package.json", json.loads, key) for key in ("dependencies", "devDependencies"))
    deps = downloads.npm(folder) if download and folder.has("package.json") else []
    packages = _names(deps) or folder.present("node_modules")
    inputs = (*folder.present("package.json", "src"), *packages)
    env = {"npm_config_update_notifier": "false"}  # or each run asks the network for a newer npm
    # Whoever installed node_modules by hand has run them.
    steps = npm_scripts.commands(folder) if deps or not packages else []
    if steps:
        place = f"`{' && '.join(steps)}` is run by the build and the tests, which have no network"
        folder.notes.append(f"{place}; if it needs one, run `npm ci` and then `hermetic init -- CMD`")
    drafts = []
    if "build" in scripts:
        steps.append("npm run build")
        drafts.append(Draft(BUILD, " && ".join(steps), inputs, is_arbitrary=True, env=env))
    elif folder.has("tsconfig.json"):
        tsc = "node_modules/.bin/tsc"
        is_own = '/typescript"' in folder.text(deps[0].lock[0]) if deps else folder.has(tsc)
        steps.append(tsc if is_own else "tsc")
        drafts.append(
            Draft(BUILD, " && ".join(steps), inputs, is_arbitrary=True, env=env if steps[1:] else {})
        )
    if "no test specified" not in str(scripts.get("test", "no test specified")):
        run = " && ".join([*steps, 'npm test -- "$@"'])
        drafts.append(Draft(TEST, run, (EVERYTHING, *packages), test=True, is_arbitrary=bool(steps), env=env))
    if drafts and any(wanted) and not packages:
        raise UsageError("there is neither package-lock.json nor node_modules; run `npm install` first")
    return [*deps, *drafts] if drafts else []


def _python(folder: Folder, download: bool) -> list[Draft]:
    system = folder.table("pyproject.toml", tomllib.loads, "build-system")
    is_package = bool(
        system or folder.table("pyproject.toml", tomllib.loads, "project") or folder.has("setup.py")
    )
    places = ("**/",) if is_package else ("", "test/**/", "tests/**/")
    tests = list(folder.files(*(place + name for place in places for name in ("test_*.py", "*_test.py"))))
    if not is_package and (folder.imported or not tests):
        return []
    backend = str((system or {}).get("build-backend", "setuptools.build_meta"))
    needs_pytest = any("pytest" in text or "unittest" not in text for text in map(folder.text, tests))
    deps = downloads.python(folder, needs_pytest) if download else []
    if not deps:
        return _python_as_installed(folder, backend if is_package else None, bool(tests))
    drafts = [*deps]
    if system or folder.has("setup.py") or (is_package and not folder.has("uv.lock")):  # else uv builds none
        drafts += (tools := downloads.build_backend(folder, deps[0], system))
        python = f". {tools[0].outputs[0]}/bin/activate && python" if tools else "python3"
        drafts.append(_wheel(folder, python, backend, False, _names(tools)))
    if tests:
        has_pytest = needs_pytest or downloads.locks_pytest(folder, deps[0].lock)
        env = {"PYTHONPATH": "/workspace/src"} if folder.has("src") else {}  # as in an editable install
        test = replace(_python_tests(folder, ".venv/bin/python", has_pytest, _names(deps)), env=env)
        drafts.append(
            downloads.with_own_wheel(test, deps[0], drafts[-1]) if drafts[-1].name == BUILD else test
        )
    return drafts


def _python_as_installed(folder: Folder, backend: str | None, has_tests: bool) -> list[Draft]:
    own = folder.present(".venv/bin/python", "venv/bin/python")
    python = own[0] if own else "python3"
    builder = (backend or "").partition(":")[0].partition(".")[0]
    installed = _installed_modules(folder, python, ["pytest", "build", builder])
    inputs = tuple(path.partition("/")[0] for path in own[:1])
    drafts = []
    if backend and builder in installed:
        drafts.append(_wheel(folder, python, backend, "build" in installed, inputs))
    elif backend:
        folder.notes.append(f"no target builds a wheel, because {python} cannot import {builder}")
    if has_tests:
        drafts.append(_python_tests(folder, python, "pytest" in installed, inputs))
    if not drafts:
        raise UsageError(f"{python} cannot import {builder}, which builds this project; install it first")
    return drafts


def _python_tests(folder: Folder, python: str, has_pytest: bool, packages: tuple[str, ...]) -> Draft:
    start = "".join(f" -s {name}" for name in folder.present("tests", "test")[:1])
    runner = "pytest" if has_pytest else f"unittest discover{start}"
    return Draft(TEST, f'{python} -m {runner} "$@"', (EVERYTHING, *packages), test=True)


def _wheel(folder: Folder, python: str, backend: str, has_build: bool, inputs: tuple[str, ...]) -> Draft:
    """Calling the backend needs nothing else to be installed, and is much quicker than pip."""
    module, _, inner = backend.partition(":")
    call = f'import {module} as b; b.{inner + "." if inner else ""}build_wheel("dist")'
    direct = f"mkdir -p dist && {python} -c {shlex.quote(call)}"
    run = f"{python} -m build --wheel --no-isolation" if has_build else direct
    # Setuptools packs whatever an earlier build has left in build/lib.
    theirs = ("build/lib*", "build/bdist.*", "build/temp.*", "build/scripts-*")
    holds_more = any(folder.files("build", *(f"!{pattern}" for pattern in theirs)))
    return Draft(BUILD, run, inputs, ("dist/*.whl",), (*(theirs if holds_more else ["build"]), "dist"))


def _installed_modules(folder: Folder, python: str, names: list[str]) -> list[str]:
    program = f"{folder.root}/{python}" if "/" in python else shutil.which(python)
    if not program:
        raise UsageError(f"this is a Python project, but there is no {python} on PATH; install it first")
    command = (program, "-B", "-c", _FIND_MODULES, *filter(str.isidentifier, names))
    return subprocess.run(command, cwd=folder.root, capture_output=True, text=True).stdout.split()


def _java(folder: Folder, download: bool) -> list[Draft]:
    if folder.has("pom.xml"):
        run, archives = "mvn --offline --quiet -DskipTests package", ("**/target/*.[ejw]ar",)
        build = Draft(BUILD, run, ("pom.xml",), archives, ignore=("**/target",))
        return [build, Draft(TEST, 'mvn --offline --quiet test "$@"', (EVERYTHING,), test=True)]
    if folder.imported or any(folder.files("*.gradle*")) or not any(folder.files("src/**/*.java", "*.java")):
        return []
    sources = "$(find src -name '*.java' | sort)" if any(folder.files("src/**/*.java")) else "*.java"
    return [Draft(BUILD, f"javac -d classes {sources}", outputs=("classes",))]
