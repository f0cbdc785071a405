"""Which variables a step's result can rest on. Only hashes of their values are ever kept.

A step gets the whole environment, and `getenv` leaves no trace. But a program can ask only for a name that
it has from somewhere, so a variable counts if its name occurs in the command or in a file that the step used.
That search is slow, so it is put off until a variable differs, and its answers are remembered.
"""

import mmap
import os
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import lru_cache
from typing import NamedTuple

from hermetic.probe import digest_of
from hermetic.steps import facts, names
from hermetic.steps.moving import Move

_SHORTEST_SECRET = 6
_OTHER_BYTES = bytes({*range(256)} - {*b"ABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789_"})
_PROGRAM_SIZES = range(1 << 18, 1 << 28)
_WORD_ENDS = rb"(?!\w)"


def parse(block: bytes) -> dict[str, str]:
    pairs = (each.partition("=") for each in os.fsdecode(block).split("\0"))
    return {name: value for name, equals, value in pairs if equals}


def block_of(environment: Mapping[str, str]) -> bytes:
    return os.fsencode("".join(f"{name}={value}\0" for name, value in environment.items()))


def hashes(environment: Mapping[str, str]) -> dict[str, str]:
    return {name: digest_of(os.fsencode(f"{name}={value}"))[:32] for name, value in environment.items()}


@lru_cache(maxsize=64)
def hashes_of_line(block: bytes, cwd: str, move: Move | None = None) -> dict[str, str]:
    """A shell ignores a PWD that names another folder than its own."""
    environment = parse(block)
    if os.path.realpath(environment.get("PWD") or "/") != cwd:
        environment["PWD"] = cwd
    return hashes(move.environment(environment, cwd) if move else environment)


def differing(one: Mapping[str, str], other: Mapping[str, str]) -> list[str]:
    return sorted({name for name, _ in one.items() ^ other.items()})


class Redactor:
    """Takes the values of variables out of a command that is to be stored. Paths are no secret."""

    def __init__(self, environment: Mapping[str, str], form: str = "${{{}}}") -> None:
        self._form = form
        self._names = {
            value: name
            for name, value in environment.items()
            if len(value) >= _SHORTEST_SECRET and not (value[0] == "/" and os.path.exists(value))
        }
        self._values = sorted(self._names, key=len, reverse=True)

    def __call__(self, text: str) -> str:
        for value in self._values:
            if value in text:
                text = text.replace(value, self._form.format(self._names[value]))
        return text


class FileSet(NamedTuple):
    """Files outside the project, each with its digest."""

    name: str  # of the facts that they come from; "" if those have none
    files: Mapping[str, str]


class Mentions:
    def __init__(self, known: dict[str, bool]) -> None:
        self.known = known  # by a file's digest and a pattern; the store keeps it between builds
        self.has_grown = False

    def named(
        self,
        variables: Iterable[str],
        command: str,
        project_files: Mapping[str, str],
        shared_files: Collection[FileSet],
        programs: Collection[str],
    ) -> Iterator[str]:
        """Those of the variables that the step may have used. The files come with their digests."""
        prefixes = {os.path.basename(program).rstrip("0123456789.").upper() for program in programs}
        text = os.fsencode(f"{command} ")

        def occurs(pattern: bytes, blind: bool = False) -> bool:
            in_shared = (self._occurs_in(each, pattern, blind) for each in shared_files)
            return any(in_shared) or self._occurs(pattern, project_files, blind)

        def is_named(name: str) -> bool:
            literal = re.escape(os.fsencode(name))
            if names.PASSING_VARIABLES.fullmatch(name):
                word = rb"\$\{?_\b" if name == "_" else rb"\b%s\b" % literal
                return bool(re.search(word, text)) or self._occurs(word, project_files)
            if "_" in name and name.partition("_")[0].upper() in prefixes:
                return True
            # Anywhere at all, since a linker may merge the name with a longer string.
            if name in command or occurs(literal, blind=True):
                return True
            # A program may also take every variable that has a prefix, as in `^APP_`.
            starts = (os.fsencode(name[: found.end()]) for found in re.finditer("(?<=[^_]{2})_", name))
            patterns = (re.escape(start) + _WORD_ENDS for start in starts)
            return any(re.search(pattern, text) or occurs(pattern) for pattern in patterns)

        return filter(is_named, variables)

    def expanded(self, name: str, command: str, project_files: Mapping[str, str]) -> bool:
        """Whether the command, or a script of the project, has a shell expand the variable."""
        pattern = rb"\$\{?%s\b" % re.escape(os.fsencode(name))
        return bool(re.search(pattern, os.fsencode(command))) or self._occurs(pattern, project_files)

    def _occurs_in(self, shared: FileSet, pattern: bytes, blind: bool) -> bool:
        """Many steps have the same set, so the answer for the whole of it is remembered too."""
        key = f"{shared.name[:24]} {blind:d} {pattern.hex()}"
        if not (shared.name and key in self.known):
            self.known[key] = self._occurs(pattern, shared.files, blind)
        return self.known[key]

    def _occurs(self, pattern: bytes, files: Mapping[str, str], blind: bool = False) -> bool:
        """With `blind`, a file that cannot be searched is taken to hold it."""
        for path, digest in files.items():
            key = f"{digest[:24]} {blind:d} {pattern.hex()}"
            if key not in self.known:
                self.known[key], self.has_grown = _search(pattern, path, digest, blind), True
            if self.known[key]:
                return True
        return False


@lru_cache(maxsize=256)
def _capitals(path: str, digest: str) -> bytes:
    """The file less each byte that no usual name has. Of a program that leaves a fifth to search."""
    with open(path, "rb") as file:
        return b"".join(
            chunk.translate(None, _OTHER_BYTES) for chunk in iter(lambda: file.read(1 << 20), b"")
        )


def _search(pattern: bytes, path: str, digest: str, blind: bool) -> bool:
    try:
        with open(path, "rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as data:
            if blind and names.COMPRESSED.match(data[:512]):
                return True
            if b"\\" in (start := pattern.removesuffix(_WORD_ENDS)):
                return bool(re.search(pattern, data))
            is_usual = start.translate(None, _OTHER_BYTES) == start
            if is_usual and len(data) in _PROGRAM_SIZES and start not in _capitals(path, digest):
                return False
            at, whole = -1, re.compile(pattern)  # `find` is many times quicker than a pattern's own search
            while (at := data.find(start, at + 1)) >= 0:
                if whole.match(data, at):
                    return True
            return False
    except ValueError:  # it is empty
        return False
    except OSError:
        return True


def files_read(known: Mapping[str, str]) -> dict[str, str]:
    """The digest of each file that these facts say was opened."""
    return {path: value.partition(":")[2] for path, value in known.items() if value[:1] == facts.READ}
