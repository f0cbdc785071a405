"""`hermetic-make`: the real make, with its steps observed."""

import os
import sys

from hermetic.make.arguments import Arguments
from hermetic.steps import launch


def main() -> None:
    words = ["make", *sys.argv[1:]]
    if not (program := launch.find_tool("make")):
        sys.exit("hermetic-make: there is no make on PATH; install GNU make, or set HERMETIC_MAKE")
    arguments = Arguments(words, os.environ, launch.cwd())
    if not arguments.can_be_followed or launch.must_stay_plain():
        launch.become(program, words)
    from hermetic.make.driver import NOT_FOLLOWED, MakeDriver, can_follow
    from hermetic.steps.stand_in import stand_in

    if not can_follow(program):
        if not os.environ.get("MAKELEVEL"):
            print(f"hermetic-make: {program} {NOT_FOLLOWED}", file=sys.stderr, flush=True)
        launch.become(program, words)
    stand_in(
        lambda session, source: MakeDriver(session, source, program, words, source.cwd),
        program,
        words,
    )


if __name__ == "__main__":
    main()
