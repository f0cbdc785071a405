"""Every list of names that observed steps go by. None of them can stop a run that is due."""

import re

# Variables that list folders in which tools search. What a step reads there needs no declaration.
SEARCH_PATHS = frozenset(
    """
    CPATH C_INCLUDE_PATH CPLUS_INCLUDE_PATH OBJC_INCLUDE_PATH OBJCPLUS_INCLUDE_PATH LIBRARY_PATH
    COMPILER_PATH GCC_EXEC_PREFIX LD_LIBRARY_PATH SDKROOT CUDA_HOME CUDA_PATH PKG_CONFIG_PATH
    PKG_CONFIG_LIBDIR PKG_CONFIG_SYSROOT_DIR CMAKE_PREFIX_PATH ACLOCAL_PATH PYTHONPATH PERL5LIB
    CLASSPATH JAVA_HOME GI_TYPELIB_PATH
    """.split()  # noqa: SIM905
)
# A change to one of these adds a run of the steps that name it.
BUILD_VARIABLES = SEARCH_PATHS | frozenset(
    """
    SOURCE_DATE_EPOCH TZ CC CXX CPP FC AR AS LD NM RANLIB STRIP CFLAGS CXXFLAGS CPPFLAGS FFLAGS FCFLAGS
    LDFLAGS LDLIBS LIBS LD_RUN_PATH LDEMULATION GNUTARGET GCC_COMPARE_DEBUG CCC_OVERRIDE_OPTIONS
    NVCC_PREPEND_FLAGS NVCC_APPEND_FLAGS RUSTFLAGS PKG_CONFIG PKG_CONFIG_ALLOW_SYSTEM_CFLAGS
    PKG_CONFIG_ALLOW_SYSTEM_LIBS PKG_CONFIG_DISABLE_UNINSTALLED PKG_CONFIG_SYSTEM_INCLUDE_PATH
    PKG_CONFIG_SYSTEM_LIBRARY_PATH PKG_CONFIG_TOP_BUILD_DIR
    """.split()  # noqa: SIM905
)
# What shells, make, terminals and CI jobs set anew each time. Common tools hold these names without their
# results resting on them, so they count only where the command or a file of the project names them.
PASSING_VARIABLES = re.compile(
    r"_|OLDPWD|SHLVL|HOSTNAME|M(?:AKE)?FLAGS|MAKE(?:LEVEL|OVERRIDES|_TERM\w+|_RESTARTS)|BUILD_(?:ID|NUMBER|TAG|URL)"
    r"|(?:GITHUB|ACTIONS|RUNNER|CI|GITLAB|BUILDKITE|CIRCLE|JENKINS|SSH|HERMETIC)_\w+|INVOCATION_ID|JOURNAL_STREAM"
)

# Goals that change the machine or remove files, and may need `sudo`. They run as plain steps.
UPKEEP = re.compile(
    r"(?:un)?install(?:dirs|-[\w-]+)?|(?:dist|real|mostly|maintainer-)?clean(?:-[\w-]+)?|clobber|mrproper"
)
DEPFILES = (".d", ".Po", ".Plo")  # how the names end of the makefiles that compilers write
INSTALL = re.compile(r"install(?:[-/][\w-]+)?")

# Where tools keep what only saves them time, besides ~/.cache and a folder with a CACHEDIR.TAG.
CACHE_VARIABLES = ("XDG_CACHE_HOME", "CCACHE_DIR", "CCACHE_TEMPDIR", "GOCACHE")
TOOL_HOMES = (
    "_HOME",
    "GOROOT",
    "GOPATH",
    "GOMODCACHE",
)  # how the variables end that name a tool's own folder
CACHE_SWITCHES = {"ccache": "CCACHE_DISABLE"}  # by program, for a rerun that must really compile
TOOL_CACHE = re.compile(
    r"/(?:\.ccache|\.npm|\.cargo/\.[\w-]+-cache[\w-]*|\.config/go/telemetry|hsperfdata_[^/]*|ccache-tmp)(?=/|\Z)"
)
BYTECODE = re.compile(r"/__pycache__(?:/([^/.]+)[^/]*)?\Z")  # Python checks it against its source
BYTECODE_COMPILER = "/py_compile."  # for whoever loads that, the bytecode is the point
GIT_INDEX = re.compile(r"/\.git/(?:.*/)?index(?:\.lock)?\Z")  # git refreshes it when it only looks
TOOLS_OWN = re.compile(r"\.ninja_\w+|\.hermetic/?|__pycache__/")  # in a listing

# How a file starts if it holds the times of its inputs: a precompiled header, gzip with a time, zip, tar.
HOLDS_TIMES = re.compile(rb"CPCH|\x1f\x8b\x08.(?!\0{4})|PK\x03\x04|.{257}ustar", re.S)
# And if it is compressed, so that a search for a variable's name would not find it.
COMPRESSED = re.compile(rb"PK\x03\x04|\x1f\x8b|\xfd7zXZ|\x28\xb5\x2f\xfd|.{0,256}UPX!", re.S)
COMPILED = (b"\x7fELF", b"!<arch>\n", b"!<thin>\n", b"BC\xc0\xde")  # nobody wrote such a file by hand

SYSTEM_FOLDERS = ("/usr/", "/lib", "/bin/", "/sbin/", "/etc/", "/var/lib/", "/var/cache/", "/run/", "/dev/")
