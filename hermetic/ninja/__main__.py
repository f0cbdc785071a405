"""`hermetic-ninja`: the real ninja, with its steps observed.

CMake starts it several times for each check while it configures, so each path imports only what it needs.
"""

import getopt
import os
import sys

from hermetic.steps import launch

_SHORT, _LONG = "d:f:j:k:l:nt:vw:C:h", ["help", "version", "verbose", "quiet"]
_BUILDS_NOTHING = {"-n", "-t", "-h", "--help", "--version"}
_NEWER_TOOLS = ("compdb-targets", "multi-inputs")  # they only read the build file, so our copy can answer


def main() -> None:
    words = ["ninja", *sys.argv[1:]]
    program = launch.find_tool("ninja") or f"{launch.NATIVE}/ninja"
    try:
        options, goals = getopt.gnu_getopt(
            words[1 : words.index("-t") + 2 if "-t" in words else None], _SHORT, _LONG
        )
    except getopt.GetoptError:
        launch.become(program, words)
    given = dict(options)
    folder = os.path.realpath(os.path.join(launch.cwd(), given.get("-C", "")))
    file = os.path.join(folder, given.get("-f", "build.ninja"))
    if given.get("-t") in _NEWER_TOOLS:
        launch.become(f"{launch.NATIVE}/ninja", words)
    is_stream = file.startswith(("/dev/", "/proc/")) or not os.path.isfile(file)
    if (
        given.keys() & _BUILDS_NOTHING
        or is_stream
        or _is_part_of_configuring(folder)
        or launch.must_stay_plain()
    ):
        launch.become(program, words)
    from hermetic.machine import cpu_quota
    from hermetic.ninja.driver import NinjaDriver, find_ninja
    from hermetic.steps.stand_in import stand_in

    # An older ninja counts the host's CPUs. One that is given -j would ignore a jobserver.
    if "-j" not in given and "jobserver" not in os.environ.get("MAKEFLAGS", "") and (quota := cpu_quota()):
        words.insert(1, f"-j{quota + min(quota, 2) if quota > 2 else quota + 1}")
    program = find_ninja()
    stand_in(
        lambda _, source: NinjaDriver(source, program, words, source.cwd, file, folder, goals), program, words
    )


def _is_part_of_configuring(folder: str) -> bool:
    """Whether CMake made this build for a `try_compile` or for FetchContent."""
    private = "/CMakeFiles/" in folder or folder.endswith("-subbuild")
    return private and os.path.exists(f"{folder}/CMakeCache.txt")


if __name__ == "__main__":
    main()
