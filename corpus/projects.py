"""The projects. Options and changes keep each one small, and leave out what needs a network or minutes."""

from corpus import make, ninja, sources
from corpus.driver import Project, Words


def _ctest(pattern: str) -> str:
    return f"-DCMAKE_CTEST_ARGUMENTS=-R;{pattern}"


def _off(*features: str) -> Words:
    return tuple(f"-D{feature}=false" for feature in features)


# Three applets, and only the part of the library that they link.
_BUSYBOX_SETUP = r"""
used='appletlib|bb_strtonum|compare_string_array|copyfd|default_error_retval|full_write'
used="$used|last_char_is|llist|messages|perror_msg|ptr_to_globals|read|safe_strncpy|safe_write|signals|time"
used="$used|get_last_path_component|verror_msg|wfopen|wfopen_input|xatonum|xfunc_die|xfuncs|xfuncs_printf"
sed -Ei "/^lib-y/{/ ($used)\.o/!d}" libbb/Kbuild.src
sed -i '/^lib-y += $(COMMON_FILES)/d' archival/libarchive/Kbuild.src
make allnoconfig HOSTCFLAGS=-O0
sed -Ei 's/^# (CONFIG_(CAT|ECHO|TRUE|DEBUG|DEBUG_PESSIMIZE|LFS|SH_IS_NONE)) is not set/\1=y/
    s/^(CONFIG_SH_IS_ASH)=y/# \1 is not set/' .config
yes '' | make oldconfig HOSTCFLAGS=-O0
mkdir _corpus
ln -s ../busybox _corpus/echo
"""
_BLACKFRIDAY = "github.com/russross/blackfriday/v2"

_BY_HAND = [
    Project(
        "busybox",
        make.ByHand,
        "coreutils/cat.c",
        ("HOSTCFLAGS=-O0", "CONFIG_PREFIX={destdir}"),
        goals=("busybox",),
        test=("./_corpus/echo", "hello"),
        setup=_BUSYBOX_SETUP,
        misses="they are phony or forced",
        shows="Kbuild",
    ),
    Project(
        "bzip2",
        make.ByHand,
        "huffman.c",
        ("CFLAGS=-O0", "PREFIX={destdir}"),
        goals=("bzip2", "bzip2recover"),
        test=("test",),
    ),
    Project(
        "cjson",
        make.ByHand,
        "cJSON_Utils.c",
        test=("test",),
        jobs=1,
        changes={"Makefile": ("ln -s ", "ln -sf ")},  # or plain make fails after an edit
    ),
    Project("dos2unix", make.ByHand, "querycp.c", ("CFLAGS_USER=-O0",), shows="gettext"),
    Project("figlet", make.ByHand, "crc.c", ("CFLAGS=-O0",)),
    Project(
        "go-md2man-v2",
        make.ByHand,
        "md2man.go",
        goals=("build",),
        test=("./bin/go-md2man", "-in", "go-md2man.1.md", "-out", "go-md2man.1"),
        install=(),
        changes={
            "go.mod": ("require", f"replace {_BLACKFRIDAY} => /usr/share/gocode/src/{_BLACKFRIDAY}\nrequire"),
            # As released, only the time of the folder decides whether plain make notices an edit.
            "Makefile": ("bin/go-md2man: bin\n", "bin/go-md2man: md2man.go | bin\n"),
        },
        shows="Go",
    ),
    Project(
        "hiredis",
        make.ByHand,
        "read.c",
        ("OPTIMIZATION=-O0",),
        test=("hiredis-example",),  # only compiled: the tests need a server
    ),
    Project(
        "http-parser",
        make.ByHand,
        "http_parser.c",
        ("CFLAGS_FAST_EXTRA=-O0",),
        goals=("library", "url_parser"),
        test=("./url_parser", "get", "/path"),
    ),
    Project("libaio", make.ByHand, "src/io_submit.c", test=("all",), shows="recursive make"),
    Project(
        "libcap2",
        make.ByHand,
        "libcap/cap_flag.c",
        ("COPTS=-O0", "GOLANG=no", "PAM_CAP=no", "USE_GPERF=no"),
        test=("-C", "libcap", "test"),
        shows="recursive make, generated code",
    ),
    Project("libdeflate", make.ByHand, "lib/utils.c", ("CFLAGS=-O0",), test=("./gzip", "-k", "NEWS.md")),
    Project(
        "lmdb",
        make.ByHand,
        "libraries/liblmdb/midl.c",
        ("OPT=-O0",),
        test=("test",),
        folder="libraries/liblmdb",
    ),
    Project(
        "lua5.4",
        make.ByHand,
        "src/lzio.c",
        ("MYCFLAGS=-O0", "INSTALL_TOP={destdir}"),
        goals=("linux",),
        test=("test",),
        shows="recursive make",
    ),
    Project(
        "lz4",
        make.ByHand,
        "programs/datagen.c",
        ("CFLAGS=-O0",),
        goals=("default",),
        test=("./lz4", "-k", "NEWS"),
        shows="recursive make, two rules for one object",
    ),
    Project(
        "mujs",
        make.ByHand,
        "main.c",
        ("build=debug", "HAVE_READLINE=no", "VERSION=1"),
        goals=("shell",),
        test=("./build/debug/mujs", "/dev/null"),
        shows="generated code",
    ),
    Project(
        "slog",
        make.ByHand,
        "src/lib.rs",
        goals=("build",),
        test=("test", "CARGO_FLAGS=--lib"),
        install=(),
        # Even an unused optional dependency would have to be fetched.
        setup="sed -i '/^.dependencies.erased-serde/,/^optional/d; s/\"erased-serde\"//' Cargo.toml",
        misses="they are phony or forced",
        shows="cargo",
        fetch=sources.debian_crate,
    ),
    Project(
        "tree",
        make.ByHand,
        "hash.c",
        ("CFLAGS=-O0", "PREFIX={destdir}"),
        test=("./tree", "doc"),
    ),
    Project(
        "xxhash",
        make.ByHand,
        "cli/xsum_output.c",
        ("CFLAGS=-O0",),
        goals=("default",),
        test=("./xxhsum", "xxhash.h"),
    ),
]

_CONFIGURED = [
    Project(
        "byacc",
        make.Configure,
        "warshall.c",
        test=("./yacc", "-o", "calc.out", "test/calc.y"),
        makefile="makefile",
    ),
    Project("ed", make.Configure, "signal.c"),
    Project(
        "gperf",
        make.Configure,
        "src/version.cc",
        test=("./src/gperf", "tests/c.gperf"),
        shows="C++, recursive make",
    ),
    Project("lzip", make.Configure, "list.cc", test=("./lzip", "-k", "NEWS"), shows="C++"),
    Project("mawk", make.Configure, "zmalloc.c", test=("mawk_test",), shows="generated code"),
    Project(
        "attr",
        make.Automake,
        "tools/attr.c",
        ("--disable-static",),
        test=("./attr", "-l", "README"),
        shows="gettext, libtool",
    ),
    Project("dash", make.Automake, "src/alias.c", test=("./src/dash", "-c", "true"), shows="generated code"),
    Project("hello", make.Automake, "src/hello.c", test=("check",), shows="gettext, gnulib"),
    Project("libev", make.Automake, "event.c", ("--disable-static",), shows="libtool"),
    Project("libmd", make.Automake, "src/md2.c", ("--disable-static",), shows="libtool, generated code"),
    Project("libogg", make.Automake, "src/bitwise.c", shows="libtool"),
    Project("libpipeline", make.Automake, "lib/debug.c", ("--disable-static",), shows="libtool, gnulib"),
    Project("libsigsegv", make.Automake, "src/version.c", shows="libtool"),
    Project(
        "minpack",
        make.Automake,
        "enorm.f",
        ("FFLAGS=-O0", "--disable-static"),
        misses="libtool lists the folder that the other job is writing in",
        setup="chmod +x configure install-sh",
        shows="Fortran, libtool",
    ),
    Project(
        "patchelf",
        make.Automake,
        "src/patchelf.cc",
        test=("./src/patchelf", "--print-needed", "src/patchelf"),
        setup="autoreconf --install",
        shows="C++",
    ),
    Project("popt", make.Automake, "src/poptint.c", ("--disable-static",), shows="gettext, libtool"),
    Project("libyaml", make.CMake, "src/writer.c", test=("test",)),
    Project(
        "uchardet",
        make.CMake,
        "src/tools/uchardet.cpp",
        (*_off("BUILD_STATIC"), "-DCMAKE_BUILD_TYPE=None", _ctest("^en")),
        test=("test",),
        shows="C++",
    ),
]

_NINJA = [
    Project(
        "cjson",
        ninja.CMake,
        "cJSON_Utils.c",
        ("-DENABLE_CJSON_UTILS=ON", *_off("ENABLE_CUSTOM_COMPILER_FLAGS")),
    ),
    Project("cmark", ninja.CMake, "src/main.c", (_ctest("api_test"),)),
    Project("cmocka", ninja.CMake, "example/simple_test.c", (_ctest("simple_test"),)),
    Project(
        "jansson",
        ninja.CMake,
        "src/version.c",
        (*_off("JANSSON_BUILD_DOCS", "JANSSON_EXAMPLES"), _ctest("^test_")),
    ),
    Project("json-c", ninja.CMake, "json_visit.c", (*_off("BUILD_STATIC_LIBS"), _ctest("test_parse"))),
    Project(
        "lapack",
        ninja.CMake,
        "BLAS/SRC/dsdot.f",
        (*_off("BUILD_SINGLE", "BUILD_COMPLEX", "BUILD_COMPLEX16"), "-DBUILD_TESTING=ON", _ctest("xblat1d")),
        changes={
            "CMakeLists.txt": ("add_subdirectory(TESTING)", ""),
            "CTestCustom.cmake.in": ("if(PYTHON_EXECUTABLE)", "if(FALSE)"),
            # Of LAPACK itself, only the modules and their users.
            "SRC/CMakeLists.txt": (
                "${DLASRC} ${DSLASRC} ${DZLAUX} ${ALLAUX}",
                "la_constants.f90 la_xisnan.F90 dlartg.f90 dlassq.f90",
            ),
        },
        setup="true > LAPACKE/CMakeLists.txt",
        shows="Fortran modules",
    ),
    Project("libogg", ninja.CMake, "src/framing.c", ("-DBUILD_TESTING=ON",)),
    Project("libyaml", ninja.CMake, "src/dumper.c"),
    Project("pugixml", ninja.CMake, "src/pugixml.cpp", shows="C++"),
    Project(
        "utf8proc",
        ninja.CMake,
        "utf8proc.c",
        ("-DUTF8PROC_ENABLE_TESTING=ON", _ctest("test[cmv]")),
        changes={"CMakeLists.txt": ("file(DOWNLOAD", "# file(DOWNLOAD")},
    ),
    Project("yajl", ninja.CMake, "src/yajl_version.c"),
    Project(
        "fribidi",
        ninja.Meson,
        "lib/fribidi-run.c",
        _off("docs"),
        test=("CapRTL_implicit", "UTF-8_persian"),
        shows="generated code",
    ),
    Project(
        "libpsl",
        ninja.Meson,
        "tools/psl.c",
        ("-Druntime=no", "-Dpsl_file=/usr/share/publicsuffix/public_suffix_list.dat"),
        test=("test-is-public-builtin",),
        shows="generated code",
    ),
    Project(
        "libxkbcommon",
        ninja.Meson,
        "src/atom.c",
        _off("enable-x11", "enable-docs", "enable-wayland", "enable-xkbregistry", "enable-tools"),
        test=("keysym", "stringcomp", "utf8"),
        shows="generated code",
    ),
    Project("pkgconf", ninja.Meson, "libpkgconf/queue.c", _off("tests")),
    Project("serd", ninja.Meson, "src/base64.c", ("-Ddocs=disabled",), test=("--suite", "unit")),
    Project("tinyxml2", ninja.Meson, "tinyxml2.cpp", shows="C++"),
    Project(
        "wayland",
        ninja.Meson,
        "cursor/os-compatibility.c",
        _off("documentation", "dtd_validation"),
        test=("array-test", "list-test", "scanner-test"),
        shows="generated code",
    ),
]

PROJECTS = [*_BY_HAND, *_CONFIGURED, *_NINJA]
