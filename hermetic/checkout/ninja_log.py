"""ninja's own records in a build folder, kept true so that ninja and hermetic can take turns there.

.ninja_log has a line for each output: two times of the run, the output's time, its name, and a hash of
the command. .ninja_deps holds what the depfiles listed, as numbered paths and lists of those numbers.
"""

import os
import struct
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from hermetic.checkout import ninja_hash, staging
from hermetic.checkout.files import note_write
from hermetic.graph import Graph, Target
from hermetic.probe import Probe
from paths import FILE, below, join, kind_of

_OLDEST = "# ninja log v5"  # a new log gets this version; a later ninja starts its own
_HASHES = {
    _OLDEST: ninja_hash.murmur,
    "# ninja log v6": ninja_hash.murmur,
    "# ninja log v7": ninja_hash.rapid,
}
_DEPS_HEADER = b"# ninjadeps\n" + struct.pack("=i", 4)
_TICK_MS = 10  # the clock of file times may lag this much
_IS_LIST = 1 << 31  # in the size of a record
_LARGEST_RECORD = (1 << 19) - 1


class Line(NamedTuple):
    start: int  # milliseconds into the build
    end: int
    mtime: int
    command: str


class NinjaLog:
    def __init__(self, graph: Graph, probe: Probe) -> None:
        self._graph = graph
        self._probe = probe
        self._folder = join(graph.root, graph.build_folder)
        folder = probe.realpath(os.path.join(self._folder, graph.ninja_log or ""))
        self._log, self._deps = f"{folder}/.ninja_log", f"{folder}/.ninja_deps"
        self.files = [path for file in (self._log, self._deps) if (path := below(file, graph.root))]
        self._load()
        self._new_lines: dict[str, Line] = {}
        self._new_deps: dict[str, tuple[int, list[str]]] = {}

    def _load(self) -> None:
        self._header, *rows = os.fsdecode(self._read(self._log) or _OLDEST.encode()).split("\n")
        self._lines: dict[str, Line] = {}
        for row in rows if self._header in _HASHES else ():
            with suppress(ValueError):
                start, end, mtime, name, command = row.split("\t")
                self._lines[name] = Line(int(start), int(end), int(mtime), command)

    def _hash(self, target: Target) -> str:
        assert target.in_place
        parts = [os.fsencode(target.command[-1]), *filter(None, target.in_place.files.values())]
        return f"{_HASHES.get(self._header, ninja_hash.murmur)(b';rspfile='.join(parts)):x}"

    def _read(self, file: str) -> bytes:
        self._probe.forget([file])
        if kind_of(self._probe.lstat(file)) == FILE:
            with suppress(OSError), open(file, "rb") as stream:
                return stream.read()
        return b""

    def _real(self, name: str) -> str:
        return os.path.normpath(os.path.join(self._folder, name))

    def _is_as_logged(self, name: str) -> bool:
        """From version 6 on, the time in the log is the one at which the command started."""
        line, status = self._lines.get(name), self._probe.lstat(self._real(name))
        if not (line and status):
            return False
        duration = 0 if self._header == _OLDEST else (line.end - line.start) * 10**6
        return status.st_mtime_ns <= line.mtime + duration

    def wrote(self, target: Target, path: str) -> bool:
        """Whether this output of the step is as a build left it."""
        real, names = join(self._graph.root, path), target.in_place.spellings if target.in_place else ()
        return any(self._real(name) == real and self._is_as_logged(name) for name in names)

    def ran_after(self, target: Target, mtime: int) -> bool:
        """Whether this very command has run to its end since then."""
        return mtime < self.last_run(target).stop

    def last_run(self, target: Target) -> range:
        """The times at which this very command may have been running. Empty if it has not run."""
        line = self._lines.get(target.name)
        if line is None or line.command != self._hash(target):
            return range(0)
        length = (line.end - line.start + _TICK_MS) * 10**6
        return range(line.mtime - length, line.mtime + length + 1)

    def dead_outputs(self) -> Iterator[str]:
        """What a build made that the build file no longer names, relative to the root."""
        for name in self._lines.keys() - self._graph.targets.keys() - self._graph.aliases.keys():
            if self._is_as_logged(name) and (path := below(self._real(name), self._graph.root)):
                yield path

    def is_current(self, target: Target, newest_input: int) -> bool:
        """Whether this very command has run since the step's inputs last changed."""
        assert target.in_place
        command, lines = self._hash(target), map(self._lines.get, target.in_place.spellings)
        return all(line and line.command == command and line.mtime >= newest_input for line in lines)

    def has(self, target: Target, mtime: int) -> bool:
        line = self._lines.get(target.name)
        return line is not None and line.mtime == mtime

    def add(self, target: Target, more_outputs: tuple[str, ...], mtime: int, deps: list[str] | None) -> None:
        """Note that the step was up to date at `mtime`. `deps` are those of a depfile that ninja absorbs."""
        assert target.in_place
        line = Line(0, 0, mtime, self._hash(target))
        more = (os.path.relpath(join(self._graph.root, path), self._folder) for path in more_outputs)
        for name in (*target.in_place.spellings, *more):
            if self._lines.get(name) != line:
                self._new_lines[name] = line
            if deps is not None and (status := self._probe.lstat(self._real(name))):
                self._new_deps[name] = (status.st_mtime_ns, deps)

    def save(self) -> None:
        if not (self._new_lines or self._new_deps):
            return
        self._load()  # a step may have run ninja meanwhile
        self._lines.update(self._new_lines)
        if self._header in _HASHES:
            os.makedirs(os.path.dirname(self._log), exist_ok=True)
            if self._new_deps:
                self._write(self._deps, _with_deps(self._read(self._deps), self._new_deps))
            rows = (
                f"{start}\t{end}\t{at}\t{name}\t{cmd}" for name, (start, end, at, cmd) in self._lines.items()
            )
            self._write(self._log, os.fsencode("\n".join([self._header, *rows, ""])))
        self._new_lines, self._new_deps = {}, {}

    def _write(self, file: str, data: bytes) -> None:
        staging.write(file, data)
        note_write(self._probe, file)


def _records(data: bytes) -> tuple[list[bytes], dict[int, bytes]]:
    """The paths of a .ninja_deps in order, and the last list of each output, up to the first damage."""
    paths: list[bytes] = []
    lists = {}
    at = len(_DEPS_HEADER) if data.startswith(_DEPS_HEADER) else len(data)
    while at + 8 <= len(data):
        size, output = struct.unpack_from("=Ii", data, at)
        body = data[at + 4 : (at := at + 4 + (size & ~_IS_LIST))]
        if at > len(data) or size % 4:
            break
        if size & _IS_LIST and len(body) >= 12 and 0 <= output < len(paths):
            lists[output] = body
        elif body[-4:] == struct.pack("=i", ~len(paths)):
            paths.append(body[:-4].rstrip(b"\0"))
        else:
            break
    return paths, lists


def read_deps(data: bytes) -> dict[str, tuple[int, list[str]]]:
    """For each output in a .ninja_deps, its time and the paths that its depfile listed."""
    paths, lists = _records(data)
    names, found = list(map(os.fsdecode, paths)), {}
    for body in lists.values():
        output, low, high, *deps = struct.unpack(f"={len(body) // 4}I", body)
        found[names[output]] = (high << 32 | low, [names[dep] for dep in deps if dep < len(names)])
    return found


def _with_deps(old: bytes, new: Mapping[str, tuple[int, list[str]]]) -> bytes:
    """`old`, with the `new` lists in place of any that it has for the same outputs."""
    paths, lists = _records(old)
    numbers = {path: number for number, path in enumerate(paths)}

    @cache
    def number(name: str) -> int:
        if (path := os.fsencode(os.path.normpath(name))) not in numbers:
            numbers[path] = len(paths)
            paths.append(path)
        return numbers[path]

    for output, (mtime, deps) in new.items():
        words = (number(output), mtime & 0xFFFFFFFF, mtime >> 32, *map(number, deps))
        lists[words[0]] = struct.pack(f"={len(words)}I", *words)
    bodies = (path + bytes(-len(path) % 4) + struct.pack("=i", ~index) for index, path in enumerate(paths))
    records = [struct.pack("=I", len(body)) + body for body in bodies]
    fitting = (body for body in lists.values() if len(body) <= _LARGEST_RECORD)
    records += [struct.pack("=I", len(body) | _IS_LIST) + body for body in fitting]
    return b"".join([_DEPS_HEADER, *records])
