"""Traces: what a run observed, and what came of it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

from hermetic.store import codec
from sandbox.rules.shown import HOLDS, LIST, NO_EDGE, READ, STAT, UNDECLARED, UNDECLARED_HOST, Access

# Kinds of request, as they are stored. An edge's value is a tree id: DEP is declared, NEED is asked for by
# the recipe, and UNDECLARED_DEP is a target whose output a recording run was served without an edge to it.
ENV, CONFIG, SOURCE, GLOB = "env", "config", "source", "glob"
DEP, NEED, UNDECLARED_DEP = "dep", "need", "borrow"
EDGES = (DEP, NEED, UNDECLARED_DEP)
# An aspect with the value of READ, for a file that a run did not open but may have judged by its time.
COMPARED = "compared"
UNSET = "unset"  # in place of a value's hash


class Request(NamedTuple):
    kind: str
    key: str
    value: str
    call: int = 0  # the edges of one call are resolved together


class Fact(NamedTuple):
    epoch: int  # how many `source` and `glob` requests came before it
    aspect: str
    path: str  # in the sandbox
    value: str


def _fact_rows(facts: Iterable[Fact]) -> list[codec.Row]:
    values = {(epoch, aspect, path): value for epoch, aspect, path, value in facts}
    return [(key[1], str(key[0]), key[2], value) for key, value in sorted(values.items())]


def _fact(row: list[str]) -> Fact:
    aspect, epoch, path, value = row
    # A trace may come from elsewhere, and its paths are looked up on this machine.
    unsafe = path != "/" and (not path.startswith("/") or not {"", ".", ".."}.isdisjoint(path.split("/")[1:]))
    if aspect not in (STAT, READ, LIST, HOLDS, COMPARED) or unsafe or "\0" in path or not epoch.isdigit():
        raise ValueError(row)
    return Fact(int(epoch), aspect, path, value)


def _id(text: str, optional: bool = False) -> str:
    if not codec.is_id(text) and (text or not optional):
        raise ValueError(text)
    return text


class _Strict:
    """A body is accepted only if writing it again gives the same bytes."""

    HEADERS: ClassVar[tuple[str, ...]]  # the versions that can be read, oldest first

    def rows(self) -> Iterable[codec.Row]:
        raise NotImplementedError

    @classmethod
    def from_rows(cls, rows: list[list[str]]) -> Self:
        raise NotImplementedError

    def header(self) -> str:
        return self.HEADERS[0]

    def encode(self) -> bytes:
        return codec.encode(self.header(), self.rows())

    @classmethod
    def decode(cls, data: bytes) -> Self | None:
        try:
            trace = cls.from_rows(next(filter(None, (codec.decode(each, data) for each in cls.HEADERS)), []))
        except ValueError:
            return None
        return trace if trace.encode() == data else None


@dataclass(frozen=True, slots=True)
class Shallow(_Strict):
    """One run: its recipe, what it observed, and its output."""

    HEADERS = ("hermetic-shallow 1", "hermetic-shallow 2")

    target: str
    recipe: Mapping[str, str]  # the hash of each part of the recipe
    output: str
    host: str = ""  # its host set
    log: str = ""  # a blob
    requests: tuple[Request, ...] = ()  # in the order they were made
    facts: tuple[Fact, ...] = ()  # sorted
    violations: tuple[Access, ...] = ()
    writes: tuple[str, ...] = ()  # undeclared ones
    network_attempt: str = ""  # what it tried that needs the network, such as "a name lookup"

    def header(self) -> str:
        """Version 2 adds `network` and `compared` rows. A trace with neither keeps its id of version 1."""
        return self.HEADERS[bool(self.network_attempt) or any(fact.aspect == COMPARED for fact in self.facts)]

    @property
    def edges(self) -> list[Request]:
        return [request for request in self.requests if request.kind in EDGES]

    @property
    def undeclared_deps(self) -> tuple[str, ...]:
        return tuple(request.key for request in self.requests if request.kind == UNDECLARED_DEP)

    def rows(self) -> Iterable[codec.Row]:
        yield ("shallow", self.target, self.output, self.host, self.log)
        yield from (("recipe", *part) for part in sorted(self.recipe.items()))
        yield from ((kind, key, value, str(call)) for kind, key, value, call in self.requests)
        yield from _fact_rows(self.facts)
        yield from (("breach", *violation) for violation in sorted(set(self.violations)))
        yield from (("wrote", path) for path in sorted(set(self.writes)))
        if self.network_attempt:
            yield ("network", self.network_attempt)

    @classmethod
    def from_rows(cls, rows: list[list[str]]) -> Self:
        (_, target, output, host, log), *rest = rows
        recipe, requests, facts, violations, writes = {}, [], [], [], []
        attempt = ""
        for row in rest:
            match row:
                case ["recipe", part, value]:
                    recipe[part] = value
                case [kind, key, value, call] if (
                    kind in (ENV, CONFIG, SOURCE, GLOB, *EDGES) and "\0" not in key
                ):
                    requests.append(Request(kind, key, value, int(call)))
                case ["breach", kind, path, process] if kind in (UNDECLARED, UNDECLARED_HOST, NO_EDGE):
                    violations.append(Access(kind, path, process))
                case ["wrote", path]:
                    writes.append(path)
                case ["network", what]:
                    attempt = what
                case _:
                    facts.append(_fact(row))
        ids = _id(output), _id(host, optional=True), _id(log, optional=True)
        return cls(
            target, recipe, *ids, tuple(requests), tuple(facts), tuple(violations), tuple(writes), attempt
        )


@dataclass(frozen=True, slots=True)
class Deep(_Strict):
    """A shallow trace with its dependencies' deep traces: by reference, so a chain's size is linear."""

    HEADERS = ("hermetic-deep 1",)

    shallow: str
    deps: Mapping[str, str] = field(default_factory=dict)

    def rows(self) -> Iterable[codec.Row]:
        yield ("deep", self.shallow)
        yield from (("dep", *dep) for dep in sorted(self.deps.items()))

    @classmethod
    def from_rows(cls, rows: list[list[str]]) -> Self:
        (_, shallow), *rest = rows
        return cls(_id(shallow), {name: _id(deep) for _, name, deep in rest})


@dataclass(frozen=True, slots=True)
class HostSet(_Strict):
    """What a view of the host has shown: these facts and all of its parent's. Many traces share one."""

    HEADERS = ("hermetic-host 1",)

    parent: str
    facts: tuple[Fact, ...]

    def rows(self) -> Iterable[codec.Row]:
        return [("host", self.parent), *_fact_rows(self.facts)]

    @classmethod
    def from_rows(cls, rows: list[list[str]]) -> Self:
        (_, parent), *rest = rows
        return cls(_id(parent, optional=True), tuple(map(_fact, rest)))
