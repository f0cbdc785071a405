"""A build that is no part of the project's own: one of CMake's checks, or one inside a sandboxed step."""

import os

from hermetic.checkout import plain_ninja
from hermetic.cli.ninja.arguments import Arguments
from hermetic.ninjafile import parser
from hermetic.ninjafile.edges import NinjaFile
from hermetic.ninjafile.scope import Edge


def build(arguments: Arguments) -> int:
    def announce(edge: Edge) -> None:
        description = "" if arguments.verbose else file.value(edge, "description")
        if not arguments.quiet:
            # CMake skips a line that starts like this when it looks for the linker's command.
            print(
                f"[{file.edges.index(edge) + 1}/{len(file.edges)}] {description or file.command(edge)}",
                flush=True,
            )

    file = _load(arguments.file)
    if arguments.dry_run:
        for edge in plain_ninja.outdated(file, file.targets(arguments.words)):
            announce(edge)
        return 0
    try:
        if file.own_paths and plain_ninja.build(file, file.own_paths, announce, 1):
            file = _load(arguments.file)
        if not plain_ninja.build(file, file.targets(arguments.words), announce, 1):
            print("ninja: no work to do.")
    except plain_ninja.StepError as error:
        print(f"FAILED: {' '.join(error.edge.outputs)}\n{file.command(error.edge)}")
        print("ninja: build stopped: subcommand failed.")
        return 1
    return 0


def _load(name: str) -> NinjaFile:
    def read(path: str) -> str:
        with open(path, encoding="utf-8", errors="surrogateescape") as opened:
            return opened.read()

    return parser.parse(os.path.abspath(name), read(name), os.getcwd(), os.path.realpath, read)
