"""The farm's results on this machine. They are kept apart from traces, so no other build can take one."""

from typing import NamedTuple

from hermetic.engine.recipe import hash_of
from hermetic.store import memo, records
from hermetic.store.objects import Store


class FarmResult(NamedTuple):
    tree: str
    log: bytes


def _name(target: str) -> str:
    return f"farm/{hash_of(target)}"


def _load(store: Store, target: str) -> dict[str, tuple[str, bytes]]:
    return memo.load(memo.path_of(store.root, _name(target))) or {}


def recall(store: Store, target: str, key: str) -> FarmResult | None:
    found = _load(store, target).get(key)
    return FarmResult(*found) if found else None


def remember(store: Store, target: str, key: str, result: FarmResult) -> None:
    earlier = [item for item in _load(store, target).items() if item[0] != key]
    store.remember(_name(target), dict([(key, tuple(result)), *earlier][: records.CAP]))
    store.update(target, lambda record: record.keep(result.tree))
