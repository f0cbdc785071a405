"""Where snapshots are kept. A large one is slow to read and to check, so a command does each only once."""

from hermetic.noop import notes
from hermetic.store import memo

TYPE_CHECKING = False  # `typing` takes a while to load
if TYPE_CHECKING:
    from typing import Any

    from hermetic.store.objects import Store

FORMAT = 3

_held: "dict[tuple[str, str], dict[str, Any]]" = {}
_checked: dict[bytes, list[str] | None] = {}


def _name(request: str) -> str:
    return f"noop/{request}.{FORMAT}"


def take(store: str, request: str) -> "dict[str, Any] | None":
    """The caller may alter it."""
    return _held.pop((store, request), None) or memo.load(memo.path_of(store, _name(request)))


def changed(saved: "dict[str, Any]") -> list[str] | None:
    """As `notes.changed`."""
    return _checked.pop(saved["id"]) if saved["id"] in _checked else notes.changed(saved["notes"])


def hand_on(store: str, request: str, saved: "dict[str, Any]", paths: list[str] | None) -> None:
    """Leave a snapshot, and the paths that have changed since, for the build that is about to start."""
    _held[store, request], _checked[saved["id"]] = saved, paths


def put(store: "Store", request: str, saved: "dict[str, Any]") -> None:
    store.remember(_name(request), saved)
    _held[store.root, request] = saved
