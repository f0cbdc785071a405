"""Target records: the one mutable kind of object, which lists a target's candidate traces."""

from dataclasses import dataclass, field, fields

from hermetic.store import codec

HEADER = "hermetic-record 1"
CAP = 8


@dataclass(slots=True)
class Record:
    target: str
    shallow: list[str] = field(default_factory=list)  # newest first, as are the deep ones
    deep: list[str] = field(default_factory=list)
    verified: list[str] = field(default_factory=list)  # shallow traces that a rerun has reproduced
    rejected: list[str] = field(default_factory=list)  # those it has not; never served again
    kept: list[str] = field(default_factory=list)  # trees to keep from `gc` although no trace names them
    reasons: list[str] = field(default_factory=list)  # why it last ran

    def promote(self, shallow: str, deep: str | None) -> None:
        if shallow not in self.rejected:
            self.shallow = [shallow, *(other for other in self.shallow if other != shallow)]
            self.deep = _first(deep, self.deep) if deep else self.deep

    def take_overflow(self) -> list[str]:
        """The traces that it has no room for, which go to the index."""
        self.shallow, overflow = self.shallow[:CAP], self.shallow[CAP:]
        return overflow

    def drop(self, shallow: str) -> None:
        self.shallow = [other for other in self.shallow if other != shallow]

    def mark_verified(self, shallow: str) -> None:
        self.verified = [shallow, *(other for other in self.verified if other != shallow)]

    def reject(self, shallow: str) -> None:
        self.drop(shallow)
        self.rejected = [shallow, *(other for other in self.rejected if other != shallow)]

    def keep(self, tree: str) -> None:
        self.kept = _first(tree, self.kept)[:2]

    def encode(self) -> bytes:
        self.verified = [trace for trace in self.verified if trace in self.shallow]
        rows = [(name, value) for name in _LISTS for value in getattr(self, name)]
        return codec.seal(HEADER, [("target", self.target), *rows])


_LISTS = tuple(part.name for part in fields(Record))[1:]


def _first(item: str, items: list[str]) -> list[str]:
    return [item, *(other for other in items if other != item)][:CAP]


def decode(data: bytes) -> Record | None:
    rows = codec.unseal(HEADER, data)
    if not rows or any(len(row) != 2 for row in rows) or rows[0][0] != "target":
        return None
    record = Record(rows[0][1])
    for name, value in rows[1:]:
        if name not in _LISTS or not (name == "reasons" or codec.is_id(value)):
            return None
        getattr(record, name).append(value)
    return record
