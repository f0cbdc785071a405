import shutil
import subprocess

from tests.lua import PRIMES, copy_lua, run_lua
from tests.manifests import HERE
from tests.workspace import REPOSITORY


def copy_example(ws, name):
    built = shutil.ignore_patterns(".hermetic", "hermetic-out", "out", "build")
    shutil.copytree(REPOSITORY / "examples" / name, ws.root, ignore=built, dirs_exist_ok=True)


def printed(program):
    return subprocess.check_output([program], text=True)


def test_hello_builds_and_runs(ws):
    copy_example(ws, "hello")
    ws.build()
    assert printed(ws / "hermetic-out/hello/hello") == "Hello, world!\n"


def test_lua_builds_reruns_only_what_changed_and_names_a_missing_header(ws):
    copy_lua(ws.root)
    compiles = {f"//obj[src/{file.name}]" for file in (ws / "src").glob("*.c")}
    assert ws.build().ran == {*compiles, "//obj", "//lua"}
    assert run_lua(ws.root) == PRIMES
    assert ws.build().ran == set()

    with open(ws / "src/lzio.c", "a") as file:
        file.write("/* a comment */\n")
    assert ws.build().ran == {"//obj[src/lzio.c]", "//obj"}

    ws.write("hermetic.toml", (ws / "hermetic.toml").read_text().replace('    "src/lzio.h",\n', ""))
    result = ws.build(code=3)
    found = {(each["path"], each["process"], each["fix"]) for each in result.report["violations"]}
    assert found == {("src/lzio.h", "cc1", 'add "src/lzio.h" to inputs of //obj')}
    assert "lzio.h" in result.stderr
    assert "cc1" in result.stderr


def test_two_modules_build_in_debug_and_release_and_switching_back_runs_nothing(ws):
    copy_example(ws, "modules")
    release = "release" if HERE.arch == "amd64" else f"release-{HERE.arch}"
    assert ws.build().ran == {"//app", "//lib:checks"}
    assert ws.build("-p", release).ran == {"//app", "//lib:checks"}
    assert printed(ws / "out/debug/app") == "not optimised, checks on\n"
    assert printed(ws / "out/release/app") == "optimised, checks off\n"

    assert ws.build().ran == set()
    assert printed(ws / "hermetic-out/app/app") == "not optimised, checks on\n"
    assert ws.build("-p", release).ran == set()
    assert printed(ws / "hermetic-out/app/app") == "optimised, checks off\n"


def test_the_module_of_that_example_also_builds_alone(ws):
    copy_example(ws, "modules")
    ws.build(cwd="lib")
    assert (ws / "lib/hermetic-out/lib.checks/checks.o").is_file()


def test_the_manifest_in_the_manual_builds(ws):
    copy_example(ws, "hello")
    manual = (REPOSITORY / "docs/manifest.md").read_text()
    ws.write("hermetic.toml", manual.split("```toml\n")[1].split("```")[0])
    ws.build()
    assert printed(ws / "hermetic-out/app/app") == "Hello, world!\n"
