"""The Lua example, for any test that needs a real project. Its sources are downloaded once a machine."""

import fcntl
import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.workspace import REPOSITORY

EXAMPLE = REPOSITORY / "examples" / "lua"
PRIMES = "Lua 5.4: 2 3 5 7 11 13 17 19 23 29\n"


def lua_sources():
    """The folder of .c and .h files. It is shared, so copy it before changing anything."""
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "hermetic-dev"
    cache.mkdir(parents=True, exist_ok=True)
    sources = cache / "lua-5.4.7"
    with open(cache / "lua.lock", "w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not sources.exists():
            subprocess.run([sys.executable, EXAMPLE / "fetch.py", sources], check=True)
    return sources


def copy_lua(folder):
    """Make `folder` a checkout of the example, with //obj (one run a C file) and //lua."""
    shutil.copytree(lua_sources(), Path(folder, "src"))
    for name in ("hermetic.toml", "primes.lua"):
        shutil.copy(EXAMPLE / name, folder)


def run_lua(folder):
    """What the interpreter built in `folder` prints for the example's script: PRIMES, if all is well."""
    return subprocess.check_output(
        [Path(folder, "hermetic-out/lua/lua"), "primes.lua"], cwd=folder, text=True
    )
