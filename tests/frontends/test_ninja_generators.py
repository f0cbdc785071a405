"""Projects as CMake and Meson generate them."""

import tempfile
from pathlib import Path

from tests.frontends.imported import load, run

GOOGLETEST = "/usr/src/googletest"
MAIN = '#include <stdio.h>\n#include "table.h"\nint twice(int);\nint main(void) { printf("%d", twice(N)); }\n'
CMAKE = """\
cmake_minimum_required(VERSION 3.16)
project(demo C)
add_custom_command(OUTPUT n.txt COMMAND cp ${CMAKE_SOURCE_DIR}/n.in n.txt DEPENDS n.in)
add_custom_command(OUTPUT table.h COMMAND sh ${CMAKE_SOURCE_DIR}/table.sh n.txt table.h DEPENDS %s)
string(REPEAT "a-command-too-long-for-the-file;" 6000 words)
add_custom_command(OUTPUT long.txt COMMAND echo ${words} > long.txt)
add_custom_target(numbers ALL DEPENDS n.txt long.txt)
add_custom_target(always ALL COMMAND cat ${CMAKE_SOURCE_DIR}/n.in)
add_library(twice SHARED twice.c)
set_target_properties(twice PROPERTIES VERSION 1.2 SOVERSION 1)
add_executable(app main.c table.h)
target_include_directories(app PRIVATE ${CMAKE_BINARY_DIR})
target_link_libraries(app twice)
"""
MESON = """\
project('demo', 'c')
number = custom_target(input: 'n.in', output: 'n.txt', command: ['cat', '@INPUT@'], capture: true,
  env: {'NEEDS': 'a stored\\ncommand'})
table = custom_target(input: ['table.sh', number], output: 'table.h', command: ['sh', '@INPUT@', '@OUTPUT@'])
twice = shared_library('twice', 'twice.c', version: '1.2.0')
unused = static_library('unused', 'twice.c')
executable('app', 'main.c', table, link_with: [twice, unused])
"""


def write_sources(ws):
    ws.write("main.c", MAIN)
    ws.write("twice.c", "int twice(int n) { return 2 * n; }\n")
    ws.write("table.sh", 'n=$(cat "$1") && echo "#define N $n" >"$2"\n')
    ws.write("n.in", "21")


def assert_commands_agree(ws, folder="build"):
    graph = load(ws, f"{folder}/build.ninja")
    targets = [graph.targets[name] for name in graph.closure(graph.select([]))]
    expected = run("ninja", "-t", "commands", cwd=ws / folder).splitlines()
    assert sorted(target.command[2] for target in targets if target.command) == sorted(expected)


def assert_builds_and_follows_an_edit(ws, folder="build"):
    assert_commands_agree(ws, folder)
    file = ws / folder / "build.ninja"
    assert ws.audit("-f", file).violations == set() and run(ws / folder / "app") == "42"
    assert ws.build("-f", file).ran == set()
    ws.write("n.in", "4")
    assert not any("twice" in name for name in ws.build("-f", file).ran)
    assert run(ws / folder / "app") == "8"


def test_googletest_builds_and_its_sample_runs(ws):
    options = "-Dgtest_build_samples=ON", "-DCMAKE_CXX_FLAGS=-O0"
    run("cmake", "-G", "Ninja", "-S", GOOGLETEST, "-B", ws / "build", *options)
    assert_commands_agree(ws)
    arguments = "-f", "build/build.ninja", "sample1_unittest"
    assert ws.audit(*arguments).violations == set()
    sample = ws / "build/googletest/sample1_unittest"
    sample.unlink()
    (ws / "build/lib/libgtest.a").unlink()
    assert ws.build(*arguments).ran == set()
    assert "[  PASSED  ] 6 tests" in run(sample) and (ws / "build/lib/libgtest.a").exists()


def test_a_cmake_project_builds_far_from_its_sources(ws):
    write_sources(ws)
    ws.write("CMakeLists.txt", CMAKE % "table.sh n.txt")
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:
        run("cmake", "-G", "Ninja", "-S", ws.root, "-B", folder)
        assert_builds_and_follows_an_edit(ws, folder)
        assert Path(folder, ".hermetic").is_dir()


def test_dependencies_removed_from_a_custom_command_are_named(ws):
    write_sources(ws)
    ws.write("CMakeLists.txt", CMAKE % "")
    run("cmake", "-G", "Ninja", "-B", "build", cwd=ws.root)
    result = ws.audit("-f", "build/build.ninja", code=3)
    expected = {("table.h", "undeclared-read", "table.sh"), ("table.h", "missing-edge", "build/n.txt")}
    assert result.violations == expected
    assert all("DEPENDS" in found["fix"] for found in result.report["violations"])


def test_a_meson_project_builds(ws):
    write_sources(ws)
    ws.write("meson.build", MESON)
    run("meson", "setup", "build", cwd=ws.root)
    assert "--unpickle" in (ws / "build/build.ninja").read_text()
    assert_builds_and_follows_an_edit(ws)
