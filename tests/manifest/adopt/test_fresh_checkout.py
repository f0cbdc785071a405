"""`init` where nothing is installed, with each package manager fetching from a registry on loopback."""

import base64
import hashlib
import io
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest


@pytest.fixture(autouse=True)
def own_settings(ws, tmp_path):
    """The tools hear of no registry but ours, and keep their caches away from the user's."""
    unwanted = ("pip_", "uv_", "npm_", "cargo_", "go", "http_proxy", "https_proxy")
    ws.env = {name: value for name, value in ws.env.items() if not name.lower().startswith(unwanted)}
    if os.path.isdir(rustup := os.path.expanduser("~/.rustup")):
        ws.env.setdefault("RUSTUP_HOME", rustup)
    (tmp_path / "home").mkdir()
    (tmp_path / "bin").mkdir()
    shutil.copy(Path(sys.executable).with_name("uv"), tmp_path / "bin")
    cargo = os.path.dirname(shutil.which("cargo"))
    ws.env |= {"HOME": str(tmp_path / "home"), "PATH": f"{tmp_path}/bin:{cargo}:/usr/bin:/bin"}
    ws.env |= {"PIP_CONFIG_FILE": os.devnull}


def shell(ws, script):
    return subprocess.check_output(script, shell=True, cwd=ws.root, env=ws.env, text=True)


def tarball(files):
    with tarfile.open(fileobj=(data := io.BytesIO()), mode="w:gz") as archive:
        for name, text in files.items():
            member = tarfile.TarInfo(name)
            member.size, member.mtime = len(text), 10**9
            archive.addfile(member, io.BytesIO(text.encode()))
    return data.getvalue()


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        for name, text in files.items():
            archive.writestr(name, text)
    return data.getvalue()


def adopt_and_go_offline(ws, registry, archive, source):
    """`archive` ends the address of the package, and `source` holds the word that the tests expect."""
    shell(ws, "git init -q .")
    before = set(os.listdir(ws.root))
    registry.requests.clear()
    result = ws.hermetic("init")
    assert "violation" not in result.stderr and "warning:" not in result.stderr, result.stderr
    assert set(os.listdir(ws.root)) - before == {"hermetic.toml", "hermetic-out", ".hermetic"}
    assert sum(path.endswith(archive) for path in registry.requests) == 1
    targets = tomllib.loads((ws / "hermetic.toml").read_text())["targets"]
    assert {"//deps", "//build", "//test"} <= targets.keys()

    registry.stop()
    assert not ws.audit().report["violations"]
    ws.build("--require-cached")
    ws.hermetic("test", "--require-cached")
    (ws / source).write_text((ws / source).read_text().replace("Hello", "Goodbye"))
    ws.write("NOTES")
    assert ws.build().ran == {"//build"}
    failure = ws.hermetic("test", code=1).stderr
    assert "Goodbye" in failure and "network" not in failure


def publish_npm(ws, registry, **more):
    about = {"name": "word", "version": "1.0.0", **more}
    package = tarball({"package/package.json": json.dumps(about), "package/index.js": "module.exports='npm'"})
    integrity = "sha512-" + base64.b64encode(hashlib.sha512(package).digest()).decode()
    dist = {"tarball": registry.publish("word-1.0.0.tgz", package), "integrity": integrity}
    registry.publish("word", json.dumps({"name": "word", "versions": {"1.0.0": about | {"dist": dist}}}))
    ws.env["npm_config_registry"] = registry.url


def test_npm(ws, registry):
    publish_npm(ws, registry)
    scripts = {"build": "mkdir -p dist && node src/main.js >dist/said", "prepare": "npm run build"}
    scripts["test"] = "cat dist/said && grep -q 'Hello npm' dist/said"
    ws.write("package.json", json.dumps({"scripts": scripts, "dependencies": {"word": "1.0.0"}}))
    ws.write("src/main.js", "console.log('Hello', require('word'))")
    shell(ws, "npm install --package-lock-only --ignore-scripts --no-audit --no-update-notifier")
    adopt_and_go_offline(ws, registry, ".tgz", "src/main.js")
    assert ws.output("build/dist/said") == "Goodbye npm\n"


def test_the_projects_own_install_scripts_run_once_each_and_see_its_files(ws, registry):
    publish_npm(ws, registry, scripts={"postinstall": "echo theirs >log"})
    scripts = {name: f"echo {name} >>node_modules/word/log" for name in ("preinstall", "install")}
    scripts["postinstall"] = "find extras -type f | sort | xargs cat >>node_modules/word/log"
    scripts["build"] = "mkdir dist && cat part/made node_modules/word/log >dist/said"
    about = {"scripts": scripts, "dependencies": {"word": "1.0.0"}, "workspaces": ["part"]}
    ws.write("package.json", json.dumps(about))
    ws.write("part/package.json", json.dumps({"name": "part", "scripts": {"prepare": "echo part >>made"}}))
    ws.write("extras/a", "a\n")
    shell(
        ws,
        "npm install --package-lock-only --ignore-scripts --no-audit --no-update-notifier; rm -f part/made",
    )
    ws.hermetic("init")
    registry.stop()
    ws.write("extras/b", "b\n")
    assert ws.build().ran == {"//build"}
    assert ws.output("build/dist/said").split() == ["part", "theirs", "preinstall", "install", "a", "b"]


BACKEND = """
import os, tomllib, zipfile
Info = zipfile.ZipInfo  # with a fixed date
def build_wheel(folder, *_, **__):
    name = tomllib.load(open("pyproject.toml", "rb"))["project"]["name"]
    open("generated.py", "w").close() if name == "near" else None
    with zipfile.ZipFile(f"{folder}/{name}-1-py3-none-any.whl", "w") as wheel:
        for file in sorted(os.listdir("src")):
            wheel.write(f"src/{file}", file)
        info = f"{name}-1.dist-info"
        wheel.writestr(Info(f"{info}/METADATA"), f"Metadata-Version: 2.1\\nName: {name}\\nVersion: 1\\n")
        wheel.writestr(Info(f"{info}/WHEEL"), "Wheel-Version: 1.0\\nRoot-Is-Purelib: true\\n")
        wheel.writestr(Info(f"{info}/RECORD"), "")
    return f"{name}-1-py3-none-any.whl"
"""


ASKS_FOR_VERSION = "import importlib.metadata as m, unittest\nassert m.version('greet') == '1'\n"


def python_project(ws, registry):
    for name, code in (("word", "WORD = 'python'"), ("packer", BACKEND)):
        about = {"METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n", "RECORD": ""}
        about["WHEEL"] = "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n"
        files = {f"{name}.py": code} | {f"{name}-1.0.dist-info/{each}": text for each, text in about.items()}
        url = registry.publish(f"{name}-1.0-py3-none-any.whl", zipped(files))
        registry.publish(f"simple/{name}/index.html", f'<a href="{url}">{os.path.basename(url)}</a>')
    system = '[build-system]\nrequires = ["packer"]\nbuild-backend = "packer"\n'
    about = 'name = "greet"\nversion = "1"\nrequires-python = ">=3.8"\ndependencies = ["word"]\n'
    ws.write("pyproject.toml", f"{system}[project]\n{about}")
    ws.write("src/greet.py", "import word\nTEXT = 'Hello ' + word.WORD\n")
    check = "    def test(self): self.assertEqual(greet.TEXT, 'Hello python')\n"
    ws.write("tests/test_greet.py", f"import greet, unittest\nclass Test(unittest.TestCase):\n{check}")


def test_pip(ws, registry):
    python_project(ws, registry)
    ws.write("tests/test_installed.py", ASKS_FOR_VERSION)
    ws.write("requirements.txt", "word==1.0\n")
    ws.env["PIP_INDEX_URL"] = f"{registry.url}/simple"
    adopt_and_go_offline(ws, registry, "word-1.0-py3-none-any.whl", "src/greet.py")
    assert b"Goodbye" in (ws / "hermetic-out/build/dist/greet-1-py3-none-any.whl").read_bytes()


def test_uv(ws, registry):
    python_project(ws, registry)
    ws.write("tests/test_installed.py", ASKS_FOR_VERSION)
    ws.env["UV_DEFAULT_INDEX"] = f"{registry.url}/simple"
    shell(ws, "uv lock --quiet")
    adopt_and_go_offline(ws, registry, "word-1.0-py3-none-any.whl", "src/greet.py")
    assert b"Goodbye" in (ws / "hermetic-out/build/dist/greet-1-py3-none-any.whl").read_bytes()


def test_a_dependency_in_a_folder_of_the_project_is_installed_whole(ws, registry):
    python_project(ws, registry)
    ws.write("near/pyproject.toml", (ws / "pyproject.toml").read_text().replace("greet", "near"))
    ws.write("near/src/found_by_listing.py")
    about = 'name = "app"\nversion = "1"\nrequires-python = ">=3.8"\ndependencies = ["near"]\n'
    ws.write("pyproject.toml", f'[project]\n{about}[tool.uv.sources]\nnear = {{ path = "near" }}\n')
    ws.write("tests/test_near.py", "import found_by_listing, unittest\n")
    ws.env["UV_DEFAULT_INDEX"] = f"{registry.url}/simple"
    shell(ws, "uv lock --quiet")
    assert "//deps wrote near/generated.py, which it does not keep" in ws.hermetic("init").stderr
    ws.hermetic("test", "--require-cached")


def test_uv_keeps_the_tests_when_the_backend_cannot_be_fetched(ws, registry):
    python_project(ws, registry)
    ws.env["UV_DEFAULT_INDEX"] = f"{registry.url}/simple"
    shell(ws, "uv lock --quiet")
    shutil.rmtree(registry.folder / "simple/packer")
    assert "only for its tests" in ws.hermetic("init").stderr
    assert list(tomllib.loads((ws / "hermetic.toml").read_text())["targets"]) == ["//deps", "//test"]


def test_cargo(ws, registry):
    if int(shell(ws, "cargo --version").split(".")[1]) < 68:
        pytest.skip("this cargo reads a registry's index only through git")
    about = '[package]\nname = "{}"\nversion = "1.0.0"\nedition = "2021"\n'
    files = {"Cargo.toml": about.format("word"), "src/lib.rs": 'pub const WORD: &str = "cargo";'}
    crate = tarball({f"word-1.0.0/{name}": text for name, text in files.items()})
    registry.publish("config.json", json.dumps({"dl": registry.url + "/{crate}.crate"}))
    registry.publish("word.crate", crate)
    entry = {"name": "word", "vers": "1.0.0", "deps": [], "features": {}}
    registry.publish("wo/rd/word", json.dumps(entry | {"cksum": hashlib.sha256(crate).hexdigest()}))
    mirror = (
        f'[source.crates-io]\nreplace-with = "ours"\n[source.ours]\nregistry = "sparse+{registry.url}/"\n'
    )
    ws.write("../home/.cargo/config.toml", mirror)
    ws.write("Cargo.toml", about.format("greet") + '[dependencies]\nword = "1"\n')
    text = 'fn text() -> String { format!("Hello {}", word::WORD) }\nfn main() { println!("{}", text()) }\n'
    ws.write(
        "src/main.rs", text + '#[test]\nfn greets() { assert!(text().starts_with("Hel"), "{}", text()) }'
    )
    ws.write(".gitignore", "Cargo.lock\n")
    shell(ws, "cargo generate-lockfile --quiet")
    adopt_and_go_offline(ws, registry, ".crate", "src/main.rs")
    assert shell(ws, "hermetic-out/build/target/debug/greet") == "Goodbye cargo\n"
    ws.verify("//build")


def test_go(ws, registry):
    name, place = "example.test/word", "example.test/word/@v/v1.0.0"
    files = {"go.mod": f"module {name}\n", "word.go": 'package word\nconst Word = "go"\n'}
    registry.publish(f"{place}.zip", zipped({f"{name}@v1.0.0/{each}": text for each, text in files.items()}))
    registry.publish(f"{place}.mod", files["go.mod"])
    registry.publish(f"{place}.info", '{"Version": "v1.0.0"}')
    ws.write("go.mod", f"module greet\ngo 1.19\nrequire {name} v1.0.0\n")
    text = 'const text = "Hello " + word.Word\nfunc main() { println(text) }\n'
    ws.write("main.go", f'package main\nimport "{name}"\n{text}')
    check = "func TestText(t *testing.T) { if text[0] != 'H' { t.Fatal(text) } }\n"
    ws.write("main_test.go", f'package main\nimport "testing"\n{check}')
    ws.env |= {"GOPROXY": registry.url, "GOSUMDB": "off"}
    shell(ws, "GOFLAGS=-modcacherw go mod tidy")
    adopt_and_go_offline(ws, registry, ".zip", "main.go")
    assert shell(ws, "hermetic-out/build/greet 2>&1") == "Goodbye go\n"


def test_a_failed_download_writes_nothing_unless_the_packages_are_installed(ws, registry):
    locked = {"node_modules/word": {"version": "1.0.0", "resolved": f"{registry.url}/gone.tgz"}}
    ws.write("package-lock.json", json.dumps({"lockfileVersion": 3, "packages": locked}))
    scripts = {"test": "node -e 'require(\"word\")'"}
    ws.write("package.json", json.dumps({"scripts": scripts, "dependencies": {"word": "1.0.0"}}))
    ws.env["npm_config_registry"] = registry.url
    assert "the download failed, so no manifest" in ws.hermetic("init", code=1).stderr
    assert registry.requests == ["/gone.tgz"]
    ws.write("node_modules/word/index.js")
    assert "use what is in node_modules" in ws.hermetic("init").stderr
