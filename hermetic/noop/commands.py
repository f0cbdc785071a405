"""Tells a no-op whether make would decide as it did before."""

from collections.abc import Iterable

from hermetic.dry_run import Command, digest, output_of


def unchanged(commands: Iterable[Command]) -> bool:
    try:
        return all(digest(output_of(*command[:3])[1]) == command[3] for command in commands)
    except OSError:
        return False
