"""Projects as CMake and Meson generate them."""

import tempfile
from pathlib import Path

import pytest

from tests.build_files import load, run
from tests.ninja.running import cmake, cmake_lists, meson, ninja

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
    assert ws.build("-f", file).ran <= {"CMakeFiles/always", "always", "all"}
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
    assert {found["fix"] for found in result.report["violations"]} == {
        "CMakeLists.txt:4: add ${CMAKE_CURRENT_SOURCE_DIR}/table.sh to DEPENDS of the add_custom_command",
        "CMakeLists.txt:4: add ${CMAKE_BINARY_DIR}/n.txt to DEPENDS of the add_custom_command",
    }


def test_a_copy_that_configuring_made_first_is_no_input_and_follows_its_source(ws):
    ws.write("n.in", "21")
    copy = "${CMAKE_COMMAND} -E copy_if_different ${CMAKE_SOURCE_DIR}/n.in ${CMAKE_BINARY_DIR}"
    command = f"add_custom_command(OUTPUT done COMMAND {copy} COMMAND touch done DEPENDS n.in)"
    cmake_lists(ws, f"execute_process(COMMAND {copy})\n{command}\nadd_custom_target(copy ALL DEPENDS done)\n")
    cmake(ws)
    assert ws.audit("-C", "build").violations == set()
    for text in ("4", "5", "21"):
        ws.write("n.in", text)
        ws.build("-C", "build")
        assert (ws / "build/n.in").read_text() == text


def test_a_meson_project_builds(ws):
    write_sources(ws)
    ws.write("meson.build", MESON)
    run("meson", "setup", "build", cwd=ws.root)
    assert "--unpickle" in (ws / "build/build.ninja").read_text()
    assert_builds_and_follows_an_edit(ws)


CHORES = """\
include(ExternalProject)
ExternalProject_Add(inner SOURCE_DIR ${CMAKE_SOURCE_DIR}/inner INSTALL_DIR ${CMAKE_BINARY_DIR}/stage
  CMAKE_ARGS -DCMAKE_INSTALL_PREFIX=<INSTALL_DIR> PATCH_COMMAND mkdir patched-once
  BUILD_BYPRODUCTS ${CMAKE_BINARY_DIR}/stage/n.in)
add_custom_command(OUTPUT n.txt COMMAND cp stage/n.in n.txt DEPENDS inner ${CMAKE_BINARY_DIR}/stage/n.in)
add_custom_target(number ALL DEPENDS n.txt)
add_custom_target(format COMMAND sed -i s/21/22/ ${CMAKE_SOURCE_DIR}/inner/n.in)
enable_testing()
add_test(NAME number COMMAND grep 21 n.txt)
install(FILES ${CMAKE_BINARY_DIR}/n.txt DESTINATION /share)
"""


def test_cmakes_chores_run_outside_and_nothing_else_does(ws, tmp_path):
    ws.write("inner/n.in", "21")
    ws.write("inner/CMakeLists.txt", "project(inner NONE)\ninstall(FILES n.in DESTINATION .)\n")
    cmake_lists(ws, CHORES)
    cmake(ws)
    first = ws.audit("-C", "build")
    assert first.violations == set() and first.statuses["n.txt"] == "ran"
    assert first.statuses["inner-prefix/src/inner-stamp/inner-build"] == "ran-outside"
    assert "100% tests passed" in ninja(ws, "-C", "build", "test").stdout
    ninja(ws, "-C", "build", "install", env={"DESTDIR": str(tmp_path / "root")})
    assert (tmp_path / "root/share/n.txt").read_text() == "21"
    ninja(ws, "-C", "build", "format")
    assert (ws / "inner/n.in").read_text() == "22"
    assert ws.build("-C", "build", "clean").statuses["clean"] == "ran-outside"
    assert not (ws / "build/n.txt").exists()


def test_meson_compiles_tests_installs_and_cleans(ws, tmp_path):
    ws.write("n.in", "21")
    made = "custom_target(input: 'n.in', output: 'n.txt', command: ['cp', '@INPUT@', '@OUTPUT@']"
    test = "test('n', find_program('grep'), args: ['21', n])"
    ws.write("meson.build", f"project('demo')\nn = {made}, install: true, install_dir: '/share')\n{test}\n")
    meson(ws, "setup", "build")
    assert "] Generating n.txt" in meson(ws, "compile", "-C", "build").stdout
    ninja(ws, "-C", "build", "test", "install", env={"DESTDIR": str(tmp_path / "root")})
    assert (tmp_path / "root/share/n.txt").read_text() == "21"
    meson(ws, "compile", "-C", "build", "--clean")
    assert not (ws / "build/n.txt").exists()
    assert ws.build("-C", "build", "--require-cached").statuses["n.txt"] == "shallow-hit"


@pytest.mark.parametrize("generator", ["cmake", "meson"])
def test_fortran_modules_order_the_build_and_follow_an_edit(ws, generator):
    module = "module numbers\ninteger, parameter :: n = %d\nend module\n"
    ws.write("numbers.f90", module % 21)
    ws.write("twice.f90", "module twice\nuse numbers\ninteger, parameter :: m = 2 * n\nend module\n")
    ws.write("main.f90", "program main\nuse twice\nprint *, m\nend program\n")
    if generator == "cmake":
        targets = "add_library(parts twice.f90 numbers.f90)\nadd_executable(app main.f90)\n"
        cmake_lists(ws, f"{targets}target_link_libraries(app parts)\n", "Fortran")
        cmake(ws)
    else:
        parts = "static_library('parts', 'twice.f90', 'numbers.f90')"
        ws.write(
            "meson.build", f"project('demo', 'fortran')\nexecutable('app', 'main.f90', link_with: {parts})\n"
        )
        meson(ws, "setup", "build")
    assert ws.audit("-C", "build").violations == set() and run(ws / "build/app").strip() == "42"
    ws.write("numbers.f90", module % 4)
    ninja(ws, "-C", "build")
    assert run(ws / "build/app").strip() == "8"


def test_a_header_that_cmake_wrote_for_precompiling_is_no_unused_input(ws):
    ws.write("a.c", "int a;\n")
    ws.write(
        "CMakeLists.txt",
        "cmake_minimum_required(VERSION 3.16)\nproject(demo C)\nadd_library(a a.c)\n"
        "target_precompile_headers(a PRIVATE <stdio.h>)\n",
    )
    cmake(ws)
    assert ws.audit("-C", "build").report["findings"] == []


def test_an_edit_inside_a_shared_library_relinks_no_more_than_under_ninja(ws):
    program = "executable('app', 'app.c', link_with: shared_library('part', 'part.c'))"
    ws.write("meson.build", f"project('demo', 'c')\n{program}\n")
    ws.write("app.c", "int f(void);\nint main(void) { return f(); }\n")
    ws.write("part.c", "int f(void) { return 1; }\n")
    meson(ws, "setup", "build")
    ninja(ws, "-C", "build")
    ws.write("part.c", "int f(void) { return 0; }\n")
    again = ninja(ws, "-C", "build")
    assert "Linking target app" not in again.stdout and again.stderr == ""
    run(ws / "build/app")
