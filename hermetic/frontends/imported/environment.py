"""The caller's variables that an imported build's steps get, as they would under its own tool."""

import os

from hermetic.frontends.imported.host import Host
from hermetic.frontends.reading.source import Source

# Each holds a list of folders, which must be shown too.
_SEARCH_PATHS = [
    "CPATH",
    "C_INCLUDE_PATH",
    "CPLUS_INCLUDE_PATH",
    "OBJC_INCLUDE_PATH",
    "OBJCPLUS_INCLUDE_PATH",
    "LIBRARY_PATH",
    "COMPILER_PATH",
    "GCC_EXEC_PREFIX",
    "LD_LIBRARY_PATH",
    "SDKROOT",
    "CUDA_HOME",
    "CUDA_PATH",
    "PKG_CONFIG_PATH",
    "PKG_CONFIG_LIBDIR",
    "PKG_CONFIG_SYSROOT_DIR",
    "CMAKE_PREFIX_PATH",
    "ACLOCAL_PATH",
    "PYTHONPATH",
    "PERL5LIB",
    "CLASSPATH",
    "JAVA_HOME",
    "GI_TYPELIB_PATH",
]
_OTHERS = [
    "SOURCE_DATE_EPOCH",
    "TZ",
    "CC",
    "CXX",
    "CPP",
    "FC",
    "AR",
    "AS",
    "LD",
    "NM",
    "RANLIB",
    "STRIP",
    "CFLAGS",
    "CXXFLAGS",
    "CPPFLAGS",
    "FFLAGS",
    "FCFLAGS",
    "LDFLAGS",
    "LDLIBS",
    "LIBS",
    "LD_RUN_PATH",
    "LDEMULATION",
    "GNUTARGET",
    "GCC_COMPARE_DEBUG",
    "CCC_OVERRIDE_OPTIONS",
    "NVCC_PREPEND_FLAGS",
    "NVCC_APPEND_FLAGS",
    "RUSTFLAGS",
    "PKG_CONFIG",
    "PKG_CONFIG_ALLOW_SYSTEM_CFLAGS",
    "PKG_CONFIG_ALLOW_SYSTEM_LIBS",
    "PKG_CONFIG_DISABLE_UNINSTALLED",
    "PKG_CONFIG_SYSTEM_INCLUDE_PATH",
    "PKG_CONFIG_SYSTEM_LIBRARY_PATH",
    "PKG_CONFIG_TOP_BUILD_DIR",
]


def passed_variables(source: Source, host: Host) -> tuple[str, ...]:
    """The names of those that are set, and of those that --pass-env asks for. Shows their folders."""
    getenv = source.probe.getenv
    for name in _SEARCH_PATHS:
        for path in filter(os.path.isabs, (getenv(name) or "").split(":")):
            if source.probe.kind(path):
                host.allow_input(os.path.normpath(path))
    known = (name for name in (*_SEARCH_PATHS, *_OTHERS) if getenv(name) is not None)
    return tuple(sorted({*known, *source.pass_env}))
