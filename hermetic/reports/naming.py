"""Finds the line that has a command read a file, such as an `#include`."""

import os
import re
from collections.abc import Iterable
from contextlib import suppress
from typing import NamedTuple

_MOST_BYTES = 1 << 21
_NAME = re.compile(rb"""(["'<]?)([\w.+/\x80-\xff-]+)""")


class _Name(NamedTuple):
    spelled: bytes  # less any leading dots and slashes
    is_quoted: bool
    line: int


class NameIndex:
    """Nothing here knows a language. A name in quotes counts for more than a bare word, as in a comment."""

    def __init__(self) -> None:
        self._files: dict[str, dict[bytes, list[_Name]]] = {}

    def find(self, path: str, files: Iterable[str]) -> tuple[str, int] | None:
        """The file and line that name `path` best. Of equals, the first."""
        whole, best, found = os.fsencode(path), 0, None
        last = os.path.basename(whole)
        for file in files:
            for spelled, is_quoted, line in self._names_in(file).get(last, ()) if file != path else ():
                score = (is_quoted or b"." in last) * (1 + is_quoted + 2 * whole.endswith(b"/" + spelled))
                if score > best:
                    best, found = score, (file, line)
        return found

    def _names_in(self, file: str) -> dict[bytes, list[_Name]]:
        """By their last parts."""
        if file not in self._files:
            names = self._files[file] = {}
            text = _start_of(file)
            for number, line in enumerate([] if b"\0" in text else text.split(b"\n"), 1):
                for quote, path in _NAME.findall(line):
                    if quote or b"." in path:
                        name = _Name(path.lstrip(b"./"), bool(quote), number)
                        names.setdefault(path.rpartition(b"/")[2], []).append(name)
        return self._files[file]


def _start_of(file: str) -> bytes:
    if os.path.isfile(file):
        with suppress(OSError), open(file, "rb") as stream:
            return stream.read(_MOST_BYTES)
    return b""
