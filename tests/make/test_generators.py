"""Makefiles that CMake and the autotools write, in a build folder beside the sources."""

SOURCES = {
    "lib/util.c": '#include "util.h"\nint util(void) { return BASE; }\n',
    "lib/util.h": "#define BASE 1\nint util(void);\n",
    "main.c": '#include "lib/util.h"\n#include "made.h"\nint main(void) { return util() + MADE; }\n',
    "made.in": "#define MADE ",
    "hidden.in": "10\n",
}


def check(project, tmp_path):
    build = "--mode", "record", "-C", "build", "-j2"
    first = project.build(*build)
    assert first.violations == {("made.h", "undeclared-read", "hidden.in")}
    assert first.report["warnings"] == []
    assert "sample.pc" not in first.statuses  # configure has made it
    project.run("build/app", code=11)
    assert project.build(*build).ran == set()

    project.write("hidden.in", "20\n")
    edited = project.build(*build, "install", f"DESTDIR={tmp_path}/root")
    assert "made.h" in edited.ran and not any("util" in name for name in edited.ran)
    assert edited.violations == first.violations
    assert (tmp_path / "root/usr/local/bin/app").exists()
    built = (project / "build/app").stat().st_mtime_ns
    project.run("make", "-C", "build")
    assert (project / "build/app").stat().st_mtime_ns == built
    project.run("build/app", code=21)


def test_cmake(project, tmp_path):
    project.files(SOURCES)
    project.write(
        "CMakeLists.txt",
        """cmake_minimum_required(VERSION 3.20)
        project(sample C)
        add_library(util STATIC lib/util.c)
        add_custom_command(OUTPUT made.h DEPENDS made.in
            COMMAND cat ${CMAKE_SOURCE_DIR}/made.in ${CMAKE_SOURCE_DIR}/hidden.in > made.h)
        add_executable(app main.c made.h)
        target_include_directories(app PRIVATE ${CMAKE_BINARY_DIR})
        target_link_libraries(app util)
        install(TARGETS app)
        """,
    )
    project.run("cmake", "-G", "Unix Makefiles", "-B", "build")
    check(project, tmp_path)


def test_automake_and_libtool(project, tmp_path):
    project.files(SOURCES)
    project.write(
        "configure.ac",
        "AC_INIT([sample], [1])\nAM_INIT_AUTOMAKE([foreign])\nAC_PROG_CC\nLT_INIT([disable-static])\n"
        "AC_CONFIG_HEADERS([config.h])\nAC_CONFIG_FILES([Makefile lib/Makefile sample.pc])\nAC_OUTPUT\n",
    )
    project.write("sample.pc.in", "@VERSION@\n")
    project.write("lib/Makefile.am", "lib_LTLIBRARIES = libutil.la\nlibutil_la_SOURCES = util.c util.h\n")
    project.makefile(
        """
        SUBDIRS = lib
        bin_PROGRAMS = app
        app_SOURCES = main.c
        app_LDADD = lib/libutil.la
        noinst_DATA = sample.pc
        BUILT_SOURCES = made.h
        made.h: made.in
            cat $(srcdir)/made.in $(srcdir)/hidden.in > $@
        """,
        "Makefile.am",
    )
    project.run("sh", "-c", "autoreconf --install && mkdir build && cd build && ../configure CFLAGS=-O0")
    check(project, tmp_path)


USER = '#include "made.h"\nint main(void) { return MADE; }\n'
FAULTY = {"main.c": USER, "made.in": "#define MADE ", "hidden.in": "10\n", "app.map": "{ local: *; };\n"}


def fixes(project):
    return sorted(cause["fix"] for cause in project.audit("-C", "build", code=3).report["causes"])


def test_following_the_advice_for_makefile_am_cures_each_fault(project):
    project.files(FAULTY)
    project.write(
        "configure.ac",
        "AC_INIT([sample], [1])\nAM_INIT_AUTOMAKE([foreign])\nAC_PROG_CC\n"
        "AC_CONFIG_FILES([Makefile])\nAC_OUTPUT\n",
    )
    rules = """\
        bin_PROGRAMS = app
        app_SOURCES = main.c
        app_LDFLAGS = -Wl,--version-script=$(srcdir)/app.map
        noinst_DATA = made.h
        made.h: made.in {}
            cat $(srcdir)/made.in $(srcdir)/hidden.in > $@
        {}
    """
    project.makefile(rules.format("", ""), "Makefile.am")
    project.run("sh", "-c", "autoreconf --install && mkdir build && cd build && ../configure CFLAGS=-O0")
    assert fixes(project) == [
        "Makefile.am:2: add $(srcdir)/app.map to EXTRA_app_DEPENDENCIES",
        "Makefile.am:2: add made.h to BUILT_SOURCES",
        "Makefile.am:5: add $(srcdir)/hidden.in to the prerequisites of made.h",
    ]
    lines = "EXTRA_app_DEPENDENCIES = $(srcdir)/app.map\n        BUILT_SOURCES = made.h"
    project.makefile(rules.format("$(srcdir)/hidden.in", lines), "Makefile.am")
    assert project.audit("-C", "build").violations == set()


def test_following_the_advice_for_cmakes_makefiles_cures_each_fault(project):
    project.files(FAULTY)
    lists = """cmake_minimum_required(VERSION 3.20)
        project(sample C)
        add_custom_command(OUTPUT made.h DEPENDS made.in %s
            COMMAND cat ${CMAKE_SOURCE_DIR}/made.in ${CMAKE_SOURCE_DIR}/hidden.in > made.h)
        add_custom_target(header ALL DEPENDS made.h)
        add_executable(app main.c)
        target_include_directories(app PRIVATE ${CMAKE_BINARY_DIR})
        target_link_options(app PRIVATE -Wl,--version-script=${CMAKE_SOURCE_DIR}/app.map)
        %s
    """
    project.write("CMakeLists.txt", lists % ("", ""))
    project.run("cmake", "-G", "Unix Makefiles", "-B", "build")
    read, *calls = fixes(project)
    assert read.startswith("CMakeLists.txt:3: add ${CMAKE_CURRENT_SOURCE_DIR}/hidden.in to DEPENDS of")
    calls = [call.removeprefix("CMakeLists.txt:6: after it, add ") for call in calls]
    assert len(calls) == 2
    project.write("CMakeLists.txt", lists % (read.split()[2], "\n".join(calls)))
    assert project.audit("-C", "build").violations == set()
