"""A fix names its line in CMakeLists.txt or meson.build, and following it cures the fault."""

import json
import re

from tests.build_files import run
from tests.ninja.running import cmake_lists

MAIN = '#include "table.h"\n#include "far.h"\nint %s(void) { return 0; }\n'
CMAKE = """\
# add_custom_command(OUTPUT table.h) in a comment
function(program name)
  add_executable(${name} ${ARGN})
  target_include_directories(${name} PRIVATE ${CMAKE_BINARY_DIR} ${CMAKE_BINARY_DIR}/far)
endfunction()
add_custom_command(OUTPUT other.h COMMAND touch other.h DEPENDS table.h)
set(header table.h)
add_custom_command(OUTPUT ${header}
  COMMAND cat "${CMAKE_SOURCE_DIR}/my table.in" > ${header}
  DEPENDS)
add_custom_target(headers ALL DEPENDS other.h)
add_subdirectory(far)
program(app main.c more.c)
"""
FAR = "add_custom_command(OUTPUT far.h COMMAND touch far.h)\nadd_custom_target(far ALL DEPENDS far.h)\n"
MESON = """\
project('demo', 'c')
far = custom_target(output: 'far.h', command: ['touch', '@OUTPUT@'], build_by_default: true)
name = 'table'
table = custom_target(output: [name + '.c', name + '.h'], build_by_default: true,
  command: ['sh', '-c', 'cat ../table.in | tee table.c > table.h'],
)
static_library('parts', 'more.c', far)
"""


def fixes(ws, *flags):
    report = ws.audit("-C", "build", *flags, code=3).report
    return {(found["path"], found["fix"]) for found in report["violations"]}


def test_following_cmakes_advice_cures_each_fault(ws):
    ws.write("my table.in")
    ws.write("main.c", MAIN % "main")
    ws.write("more.c", MAIN % "more")
    ws.write("far/CMakeLists.txt", FAR)
    cmake_lists(ws, CMAKE, "C")
    run("cmake", "-G", "Ninja", "-B", "build", cwd=ws.root)
    found = sorted(fixes(ws, "--sarif", ws / "../audit.sarif"))
    assert [(path, fix.partition(": ")[0]) for path, fix in found] == [
        ("build/far/far.h", "CMakeLists.txt:15"),
        ("build/table.h", "CMakeLists.txt:15"),
        ("my table.in", "CMakeLists.txt:10"),
    ]
    results = json.loads((ws / "../audit.sarif").read_text())["runs"][0]["results"]
    places = [result["locations"][0]["physicalLocation"] for result in results]
    lines = {(place["artifactLocation"]["uri"], place["region"]["startLine"]) for place in places}
    assert lines == {("CMakeLists.txt", 10), ("CMakeLists.txt", 15)}

    far, table, read = (fix for _, fix in found)
    wait, target, listed = re.findall(r"add (\w+\(.*?\))", far + table)
    assert "far/CMakeLists.txt:1," in far
    ws.write("far/CMakeLists.txt", f"{FAR}{target}\n")
    depends = re.search("add (.*) to DEPENDS", read)[1]
    cmake_lists(ws, f"{CMAKE.replace('DEPENDS)', f'DEPENDS {depends})')}{wait}\n{listed}\n", "C")
    assert ws.audit("-C", "build").violations == set()
    run("cmake", "-G", "Ninja", "-B", "fresh", cwd=ws.root)
    run("ninja", "-C", "fresh", "app", cwd=ws.root)


def test_following_mesons_advice_cures_each_fault(ws):
    ws.write("table.in")
    ws.write("more.c", MAIN % "more")
    ws.write("meson.build", MESON)
    run("meson", "setup", "build", cwd=ws.root)
    assert dict(fixes(ws)) == {
        "table.in": "meson.build:4: add files('table.in') to depend_files of the custom_target",
        "build/table.h": "meson.build:7: add output [1] of the custom_target at meson.build:4"
        " that makes table.h to the sources",
    }
    cured = MESON.replace("\n)", "depend_files: files('table.in'))").replace("far)", "far, table[1])")
    ws.write("meson.build", cured)
    assert ws.audit("-C", "build").violations == set()


def test_a_meson_module_that_takes_no_dependencies_is_not_told_to(ws):
    ws.write("po/LINGUAS")
    ws.write("app.desktop.in", "[Desktop Entry]\nName=App\n")
    merge = "i18n.merge_file(input: 'app.desktop.in', output: 'app.desktop', type: 'desktop', po_dir: 'po')"
    ws.write("meson.build", f"project('demo')\ni18n = import('i18n')\n{merge}\n")
    run("meson", "setup", "build", cwd=ws.root)
    assert dict(fixes(ws, "app.desktop"))["po/LINGUAS"].startswith(
        "meson.build:3: merge_file() cannot declare it"
    )
