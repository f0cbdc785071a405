"""Drafts the target that fetches what a project's lock file pins. Each function gives one draft, or none."""

import json
import os
import re
import shlex
import shutil
import tomllib
from dataclasses import replace
from typing import Any

from hermetic.boundary.system import in_toolchain
from hermetic.errors import UsageError
from hermetic.manifest.adopt import npm_scripts
from hermetic.manifest.adopt.drafts import BACKEND, DEPS, EVERYTHING, Draft, Folder
from paths import below, escape, patterns
from sandbox.rules.layout import WORKSPACE

# How each tool finds its registry and proves who asks. The first variable is passed even if it is unset now.
_VARIABLES = {
    "npm": "npm_config_registry npm_config_userconfig npm_config_cafile NPM_TOKEN NODE_EXTRA_CA_CERTS",
    "pip": "PIP_INDEX_URL PIP_EXTRA_INDEX_URL PIP_FIND_LINKS PIP_TRUSTED_HOST PIP_CERT PIP_CONFIG_FILE",
    "uv": "UV_DEFAULT_INDEX UV_INDEX UV_INDEX_.* UV_EXTRA_INDEX_URL UV_NATIVE_TLS UV_CONFIG_FILE",
    "cargo": "CARGO_REGISTRY_TOKEN CARGO_REGISTRIES_.* CARGO_HTTP_.* CARGO_NET_.*",
    "go": "GOPROXY GOPRIVATE GONOPROXY GONOSUMDB GOSUMDB GOINSECURE",
}
_FOR_ALL = "https?_proxy no_proxy SSL_CERT_FILE SSL_CERT_DIR"
_SETTINGS = {
    "npm": ("~/.npmrc",),
    "pip": ("~/.config/pip/pip.conf", "~/.pip/pip.conf", "/etc/pip.conf"),
    "uv": ("~/.config/uv/uv.toml", "~/.local/share/uv/python"),
    "cargo": ("~/.cargo/config.toml",),
    "go": ("~/.config/go/env",),
}
_FOR_TESTS = ("dev", "test", "tests", "testing")
_REQUIREMENTS = (
    "requirements.txt",
    "requirements.lock",
    *(form.format(use) for use in _FOR_TESTS for form in ("requirements-{}.txt", "{}-requirements.txt")),
    *(f"requirements/{use}.txt" for use in _FOR_TESTS),
)
_CRATES, _GO_MODULES, _BACKEND_VENV = ".crates", ".go-modules", ".venv-backend"


def npm(folder: Folder) -> list[Draft]:
    lock = npm_scripts.lock_file(folder)
    if not lock:
        return []
    packages = folder.table(lock[0], json.loads, "packages") or {}
    if not (packages.keys() - {""} or folder.table(lock[0], json.loads, "dependencies")):
        return []
    workspaces = {path: about for path, about in packages.items() if path and "node_modules/" not in path}
    everywhere = "**/" if workspaces else ""
    linked = (program for path, about in workspaces.items() for program in _programs(path, about))
    run = " && ".join([*npm_scripts.removals(folder), "npm ci --no-audit --no-fund --no-update-notifier"])
    inputs, outputs = (f"{everywhere}package.json", ".npmrc", *linked), (f"{everywhere}node_modules",)
    draft = _download(folder, "npm", Draft(DEPS, run, inputs, outputs, lock=lock, installed="node_modules"))
    named = re.findall(r"\$\{([A-Za-z_]\w*)", "".join(map(folder.text, folder.present(".npmrc"))), re.ASCII)
    return [replace(draft, pass_env=(*draft.pass_env, *named))]


def _programs(workspace: str, about: Any) -> list[str]:
    """Patterns for the programs of one of the project's own packages, which npm opens as it links them."""
    programs = about.get("bin") if isinstance(about, dict) else None
    files = programs.values() if isinstance(programs, dict) else ()
    entries = (escape(os.path.normpath(f"{workspace}/{file}")) for file in files)
    return [entry for entry in entries if not patterns.problem(entry)]


def python(folder: Folder, needs_pytest: bool) -> list[Draft]:
    """It is shown everything, since a dependency may be a folder of the project that a backend packs."""
    if folder.has("uv.lock"):
        project = folder.table("pyproject.toml", tomllib.loads, "project") or {}
        groups = folder.table("pyproject.toml", tomllib.loads, "dependency-groups") or {}
        run = "uv sync --frozen --no-install-project --no-python-downloads --link-mode copy"
        for flag, named in (("extra", project.get("optional-dependencies") or {}), ("group", groups)):
            run += "".join(f" --{flag} {name}" for name in _FOR_TESTS if name in named)
        draft = Draft(DEPS, run, (EVERYTHING,), (".venv",), lock=("uv.lock",), installed=".venv")
    elif lock := folder.present(*_REQUIREMENTS):
        # Without -I, Python lists the project's folder, and a new file there would need the network.
        run = f"python3 -I -m venv .venv && {_install(lock, '.venv')}"
        run += "".join(f" -r {file}" for file in lock)
        draft = Draft(DEPS, run, (EVERYTHING,), (".venv",), lock=lock, installed=".venv")
        if loose := [file for file in lock if re.search(r"(?m)^\w(?!.*(==|@))", folder.text(file))]:
            folder.notes.append(f"{loose[0]} leaves a version open, so another machine may fetch another one")
    else:
        return []
    if needs_pytest and not locks_pytest(folder, draft.lock):
        folder.notes.append(f"{draft.lock[0]} lacks pytest, so {DEPS} fetches the newest")
        draft = replace(draft, run=f"{draft.run} && {_install(draft.lock, '.venv')} pytest")
    return [_download(folder, "uv" if "uv.lock" in draft.lock else "pip", draft)]


def locks_pytest(folder: Folder, lock: tuple[str, ...]) -> bool:
    return any(re.search(r'(?mi)^(name = ")?pytest\b', folder.text(file)) for file in lock)


def build_backend(folder: Folder, deps: Draft, system: dict[str, Any] | None) -> list[Draft]:
    """No lock file lists what builds the wheel. It gets an environment of its own, as under pip and uv."""
    requires = system.get("requires") if system else ["setuptools"]
    if not (requires and isinstance(requires, list)):
        return []
    create = "uv venv --no-python-downloads" if "uv.lock" in deps.lock else "python3 -m venv"
    run = f"{create} {_BACKEND_VENV} && {_install(deps.lock, _BACKEND_VENV)} {shlex.join(map(str, requires))}"
    lock = folder.present("pyproject.toml", "setup.py")[:1]
    inputs = ("**/pyproject.toml", "uv.toml", ".python-version") if "uv.lock" in deps.lock else ()
    outputs = (_BACKEND_VENV,)
    return [replace(deps, name=BACKEND, run=run, inputs=inputs, outputs=outputs, lock=lock, installed="")]


def with_own_wheel(test: Draft, deps: Draft, build: Draft) -> Draft:
    """Only an installed project has its metadata, its entry points and its programs."""
    install = f"{_install(deps.lock, '.venv')} --quiet --no-index --no-deps {build.outputs[0]}"
    if "uv.lock" not in deps.lock:  # pip asks any rustc for its version, which would bring in that toolchain
        install = f"PATH=.venv/bin {install}"
    run = f". .venv/bin/activate && {install} && {test.run}"
    return replace(test, run=run, inputs=(*test.inputs, build.name), fallback=test)


def _install(lock: tuple[str, ...], venv: str) -> str:
    if "uv.lock" in lock:
        return f"uv pip install --link-mode copy --python {venv}"
    return f"{venv}/bin/pip install --disable-pip-version-check"


def cargo(folder: Folder) -> list[Draft]:
    settings = "".join(map(folder.text, folder.present(".cargo/config.toml", ".cargo/config")))
    is_vendored = re.search(r"(?m)^\s*(directory|local-registry)\s*=", settings)
    if is_vendored or not (folder.has("Cargo.lock") and "\nsource = " in folder.text("Cargo.lock")):
        return []
    moved = _moved_cargo_settings()
    vendor = "cargo vendor --locked --respect-source-config"
    vendor += "".join(f" --config {shlex.quote(file)}" for file in moved)
    run = f"mkdir {_CRATES} && {vendor} {_CRATES}/sources >{_CRATES}/config.toml"
    inputs = ("**/Cargo.toml", "**/*.rs", ".cargo", "rust-toolchain*")
    installed = f"{os.environ.get('CARGO_HOME') or '~/.cargo'}/registry"
    draft = Draft(DEPS, run, inputs, (_CRATES,), lock=("Cargo.lock",), host_paths=moved, installed=installed)
    return [_download(folder, "cargo", draft)]


def cargo_settings(deps: list[Draft]) -> tuple[str, ...]:
    """The files that tell cargo where the crates of `deps` are."""
    return (*_moved_cargo_settings(), f"{_CRATES}/config.toml") if deps else ()


def _moved_cargo_settings() -> tuple[str, ...]:
    """$CARGO_HOME cannot be passed on, since cargo writes there as it downloads."""
    home = os.environ.get("CARGO_HOME")
    is_moved = home and os.path.abspath(home) != os.path.expanduser("~/.cargo")
    return (
        (os.path.abspath(f"{home}/config.toml"),)
        if is_moved and os.path.isfile(f"{home}/config.toml")
        else ()
    )


def go(folder: Folder) -> list[Draft]:
    if folder.has("vendor/modules.txt") or not (folder.has("go.sum") and folder.text("go.sum").strip()):
        return []
    draft = Draft(
        DEPS,
        "go mod download -modcacherw",
        ("**/go.mod", "go.work*"),
        (_GO_MODULES,),
        env={"GOMODCACHE": f"{WORKSPACE}/{_GO_MODULES}"},
        lock=("go.sum",),
        installed=os.environ.get("GOMODCACHE") or f"{os.environ.get('GOPATH') or '~/go'}/pkg/mod",
    )
    return [_download(folder, "go", draft)]


def _download(folder: Folder, tool: str, draft: Draft) -> Draft:
    """The draft, with what lets it reach the same registry as the user's own tool does."""
    if tool == "uv" and not shutil.which(tool) and not folder.has(".venv"):
        raise UsageError("this project has a uv.lock, but there is no uv on PATH; install it first")
    first, *others = f"{_VARIABLES[tool]} {_FOR_ALL}".split()
    wanted = re.compile("|".join([first, *others]), re.IGNORECASE)
    names = tuple(dict.fromkeys([first, *sorted(filter(wanted.fullmatch, os.environ))]))
    values = [os.environ.get(name, "") for name in names]
    places = [*draft.host_paths, *_SETTINGS[tool], *(value for value in values if value.startswith("/"))]
    texts = [*values, *map(_start_of, places)]
    places += (path for text in texts for path in re.findall(r"file://(/[^\s\"']+)", text))
    present = (os.path.normpath(path) for path in places if os.path.exists(os.path.expanduser(path)))
    return replace(
        draft,
        pass_env=names,
        host_paths=tuple(
            each for each in present if not in_toolchain(each) and below(each, folder.root) is None
        ),
    )


def _start_of(path: str) -> str:
    """Of a file of settings, which may name a registry that is a folder."""
    try:
        with open(os.path.expanduser(path), errors="replace") as file:
            return file.read(1 << 16)
    except OSError:
        return ""
