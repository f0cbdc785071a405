"""Judges whether a tool that goes by times was right to skip the files that it left unread.

make and cargo compare times, and start other programs to do the reading. They know only of the inputs that
they were told of, so what a program read together the last time shows when they have missed one.
"""

from collections.abc import Iterable, Sequence

from hermetic.store.toolcaches import Group
from sandbox.rules.observations import Reader


def is_wrongly_skipped(changed: set[str], earlier: Sequence[Group], readers: Sequence[Reader]) -> bool:
    """Whether work was skipped that one of the `changed` files may bear on."""
    opened = {path for reader in readers for path in reader.opened}
    compared = {path for reader in readers for path in reader.found - reader.opened}
    settings: set[str] | None = None
    for index, reader in enumerate(readers):
        if not (skipped := reader.found - opened):
            continue
        # A program that read those files itself, as mypy does, keeps its own account of them.
        skipped -= {path for name, paths in earlier if name == reader.name for path in paths}
        groups = [paths for _, paths in earlier if not skipped.isdisjoint(paths)]
        if not groups:
            continue
        if settings is None:  # such as the script that starts make, with the flags
            settings = {path for before in readers[:index] for path in before.opened} - compared
        if not changed.isdisjoint(settings.union(reader.opened, *groups)):
            return True
    return False


def groups_after(earlier: Iterable[Group], readers: Sequence[Reader]) -> list[Group]:
    """The groups of files to remember. An earlier one stays until a run has read all of it again."""
    opened = {path for reader in readers for path in reader.opened}
    kept = {group for group in earlier if not opened.issuperset(group.paths)}
    return sorted(kept | {Group(each.name, tuple(sorted(each.opened))) for each in readers if each.opened})
