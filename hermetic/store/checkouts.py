"""The checkouts that link into a store. What their links lead to is in use, however old it is."""

import os
from collections.abc import Mapping, Set
from contextlib import suppress

from hermetic.probe import digest_of
from hermetic.store import codec
from hermetic.store.objects import Store
from paths import below

FOLDER = "build/checkouts"
_HEADER = "hermetic-checkout 1"


def register(store: Store, links: str) -> None:
    """`links` is the checkout's hermetic-out."""
    if _read(file := f"{store.root}/{FOLDER}/{digest_of(os.fsencode(links))}") != links:
        store.write(file, codec.seal(_HEADER, [("links", links)]), is_noted=False)


def _read(file: str) -> str | None:
    try:
        with open(file, "rb") as opened:
            ((_, links),) = codec.unseal(_HEADER, opened.read()) or []
    except (OSError, ValueError):
        return None
    return links


def _registered(store: str) -> dict[str, str | None]:
    with suppress(OSError):
        return {entry.path: _read(entry.path) for entry in os.scandir(f"{store}/{FOLDER}")}
    return {}


def linked(store: str, known: Mapping[str, Set[str]]) -> set[str]:
    """The trees that any of them shows. `known` has the links that need not be read, by their folder."""
    trees = set()
    for links in filter(None, _registered(store).values()):
        with suppress(OSError):
            for name in {*os.listdir(links)} - known.get(links, set()):
                with suppress(OSError):
                    trees.add(os.path.basename(os.readlink(f"{links}/{name}")))
    return set(filter(codec.is_id, trees))


def hold(store: str) -> bool:
    """Whether the store lies in one of them, where the project's own tools come across it."""
    roots = map(os.path.dirname, filter(None, _registered(store).values()))
    return any(below(store, root) for root in roots)


def forget_missing(store: str) -> None:
    for file, links in _registered(store).items():
        with suppress(OSError):
            try:
                os.stat(links or "")
            except FileNotFoundError:
                os.unlink(file)
