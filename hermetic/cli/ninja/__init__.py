"""`hermetic-ninja`: ninja's command line, for CMake, Meson and editors to call in its place.

CMake starts it several times for each check while it configures, so each path imports only what it needs.
"""

import gc
import os
import sys

from hermetic.cli.ninja.arguments import Arguments, UsageError, parse

NINJA_VERSION = "1.11.1"  # the one whose options and tools it follows; generators choose features by it


def main() -> None:
    if sys.getfilesystemencoding() != "utf-8":
        os.execv(sys.executable, [sys.executable, "-P", "-X", "utf8", "-m", __name__, *sys.argv[1:]])
    gc.set_threshold(100_000)  # imports and graphs make many objects and no garbage
    status = dispatch(ask_server=True)
    try:
        sys.stdout.flush()
        sys.stderr.flush()
    finally:
        os._exit(status)  # tearing down the interpreter would take as long as some of these calls


def dispatch(ask_server: bool = False) -> int:
    """Returns ninja's exit status: 1 for any failure, and 2 for an interrupt."""
    for stream in (sys.stdout, sys.stderr):
        if reconfigure := getattr(stream, "reconfigure", None):
            reconfigure(errors="surrogateescape")
    try:
        return _run(parse(sys.argv[1:]), ask_server)
    except KeyboardInterrupt:
        print("ninja: build stopped: interrupted by user.")
        return 2
    except BrokenPipeError:
        return 1
    except OSError as error:
        return fail(f"{error.filename}: {error.strerror}" if error.filename else str(error))
    except Exception as error:
        from hermetic.errors import HermeticError

        if isinstance(error, HermeticError | UsageError):
            return fail(str(error))
        raise


def fail(message: str) -> int:
    from hermetic.report import printable

    print(f"ninja: error: {printable(message, keep=chr(10))}", file=sys.stderr)
    return 1


def _run(arguments: Arguments, ask_server: bool) -> int:
    if arguments.version:
        print(NINJA_VERSION)
        return 0
    if arguments.help:
        print(arguments.help, end="")
        return 1
    is_plain = _is_part_of_configuring(os.path.realpath(arguments.folder)) or _is_in_sandbox()
    if ask_server and not (arguments.tool or arguments.dry_run or is_plain):
        from hermetic.server import client

        if (status := client.run("hermetic-ninja", arguments.folder or ".")) is not None:
            return status
    if arguments.folder:
        if not (arguments.tool or arguments.quiet):
            print(f"ninja: Entering directory `{arguments.folder}'", flush=True)  # editors look for this line
        os.chdir(arguments.folder)
    if arguments.tool in ("recompact", "restat"):  # each build leaves ninja's logs compact and current
        return 0
    if arguments.tool:
        from hermetic.cli.ninja import tools

        return tools.run(arguments)
    if is_plain:
        from hermetic.cli.ninja import plain

        return plain.build(arguments)
    from hermetic.cli import lean
    from hermetic.cli.ninja import building

    if ask_server:  # the server has its imports already
        lean.skip_trio_networking()
    return building.build(arguments)


def _is_part_of_configuring(folder: str) -> bool:
    """Whether CMake made this build for a `try_compile` or for FetchContent."""
    private = "/CMakeFiles/" in folder or folder.endswith("-subbuild")
    return private and os.path.exists(f"{folder}/CMakeCache.txt")


def _is_in_sandbox() -> bool:
    """A step that starts a build of its own is watched as a whole already."""
    return "HERMETIC_TARGET" in os.environ and "HERMETIC_WORKSPACE" in os.environ
