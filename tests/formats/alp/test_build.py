import json
import shutil

import pytest

from tests.build_files import run
from tests.formats.alp.plans import artefact, command, plan, slice_of
from tests.workspace import REPOSITORY

REAL_PLANS = sorted((REPOSITORY.parent / "shared/data/alp").glob("*.json"))


def build(ws, *args, **options):
    return ws.build("-f", "plan.json", *args, **options)


@pytest.mark.parametrize("file", REAL_PLANS, ids=lambda file: file.stem)
def test_a_real_plan_is_summarised_and_nothing_is_written(ws, file):
    summary = ws.hermetic("build", "--plan", "-f", file).stdout
    real = json.loads(file.read_text())
    assert all(f"{each['coreId']} [{each['backend']}]" in summary for each in real["slices"])
    assert all(each["code"] in summary for each in real["warnings"])
    assert real["sku"] in summary and not list(ws.root.iterdir())


def test_a_bare_metal_slice_configures_compiles_and_is_cached(ws, tmp_path):
    sdk = tmp_path / "sdk"
    sdk.mkdir()
    (sdk / "sdk.h").write_text("#define SDK 1\n")
    ws.write(
        "src/main.c",
        '#include <stdio.h>\n#include "sdk.h"\n#include "ipc.h"\n'
        'int main(void) { printf("%d %d %d", SDK, IPC, BOARD); }\n',
    )
    ws.write(
        "src/CMakeLists.txt",
        """cmake_minimum_required(VERSION 3.16)
        project(firmware C)
        add_executable(firmware main.c)
        target_include_directories(firmware PRIVATE $ENV{ALP_SDK_ROOT} ../build/generated)
        """,
    )
    configure = [
        *("cmake", "-S", "${PROJECT_ROOT}/src", "-B", "."),
        "-DCMAKE_RUNTIME_OUTPUT_DIRECTORY=$<1:${PROJECT_ROOT}/build/m4/output>",
        "-DCMAKE_PROJECT_INCLUDE=${PROJECT_ROOT}/build/m4/board.cmake",
    ]
    m4 = slice_of(
        "m4",
        *configure,
        postCommands=[command("m4", "cmake", "--build", ".")],
        configArtefacts=[artefact("build/m4/board.cmake", "add_compile_definitions(BOARD=3)\n")],
        env={"ALP_SDK_ROOT": "${SDK_ROOT}"},
    )
    shared = [artefact("build/generated/ipc.h", "#define IPC 2\n")]
    ws.write("plan.json", plan(m4, slice_of("a7", "no-such-tool"), sharedArtefacts=shared))
    assert "-c SDK_ROOT=" in build(ws, code=2).stderr and not (ws / "build").exists()
    token, firmware = ("-c", f"SDK_ROOT={sdk}"), ws / "build/m4/output/firmware"
    assert build(ws, *token).statuses == {"m4": "ran", "a7": "skipped"}
    assert run(firmware) == "1 2 3" and build(ws, *token).ran == set()
    shutil.rmtree(ws / "build")
    assert build(ws, *token).ran == set() and run(firmware) == "1 2 3"
    (sdk / "sdk.h").write_text("#define SDK 9\n")
    assert build(ws, *token).ran == {"m4"} and run(firmware) == "9 2 3"


def test_no_word_is_expanded_and_each_command_has_its_folder(ws):
    words = ["$HOME", "*", "a b", "it's", "`id`;", ""]
    show = "sh", "-c", 'printf "%s\\n" "$@" >words', "sh", *words
    after = command("a", *show) | {"cwd": "build/a/new folder"}
    ws.write("plan.json", plan(slice_of("a", *show, postCommands=[after])))
    build(ws)
    for folder in ("build/a", "build/a/new folder"):
        assert (ws / folder / "words").read_text().splitlines() == words


def test_a_failure_ends_its_slice_and_no_other(ws):
    failing = slice_of("a", "false", postCommands=[command("a", "echo", "too", "far")])
    ws.write("plan.json", plan(failing, slice_of("b", "touch", "done"), slice_of("c", "true", backend="new")))
    result = build(ws, "-j1", code=1)
    assert result.statuses == {"a": "failed", "b": "ran", "c": "failed"}
    assert "too far" not in result.stderr and (ws / "build/b/done").exists()


def test_a_skipped_slice_still_gets_its_artefacts(ws):
    idle = slice_of("a", configArtefacts=[artefact("build/a/alp.conf", "é\r\n")])
    ws.write("plan.json", plan(idle, warnings=[{"code": "no-command", "coreId": "a", "message": "not yet"}]))
    result = build(ws)
    assert result.statuses == {"a": "skipped"} and "[no-command] a: not yet" in result.stderr
    assert (ws / "build/a/alp.conf").read_bytes() == "é\r\n".encode()


def test_reading_another_slice_is_a_missing_edge(ws):
    ws.write("plan.json", plan(slice_of("a", "touch", "made"), slice_of("b", "cat", "../a/made")))
    for _ in range(2):
        assert ws.audit("-f", "plan.json", code=3).violations == {("b", "missing-edge", "build/a/made")}


def test_a_slice_is_keyed_on_what_it_read_and_leaves_no_old_output(ws):
    ws.write("plan.json", plan(slice_of("a", "sh", "-c", "touch $(cat ../../name)")))
    ws.write("name", "first")
    build(ws)
    ws.write("unread")
    assert build(ws).ran == set()
    ws.write("name", "second")
    assert build(ws).ran == {"a"} and [file.name for file in (ws / "build/a").iterdir()] == ["second"]


def test_a_project_inside_its_sdk_sees_both(ws, tmp_path):
    (tmp_path / "sdk.txt").write_text("sdk")
    ws.write("own.txt", "own")
    ws.write("plan.json", plan(slice_of("a", "cp", "${SDK_ROOT}/sdk.txt", "${PROJECT_ROOT}/own.txt", ".")))
    build(ws, "-c", "SDK_ROOT=..")
    assert {file.read_text() for file in (ws / "build/a").iterdir()} == {"sdk", "own"}


def test_a_tool_on_the_callers_path_is_used(ws, tmp_path):
    ws.write("../tools/bin/west", "#!/bin/sh\necho $1 >done\n", executable=True)
    ws.write("plan.json", plan(slice_of("a", "west", "build", backend="zephyr")))
    build(ws, env={"PATH": f"{tmp_path}/tools/bin:{ws.env['PATH']}"})
    assert (ws / "build/a/done").read_text() == "build\n"
