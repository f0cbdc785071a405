"""Finds the line that has a step read a file, such as an `#include`."""

import os
import re
from collections.abc import Iterable

from hermetic.steps import facts

_MOST_BYTES = 1 << 21
_NAME = re.compile(rb"""(["'<]?)([\w.+/\x80-\xff-]+)""")


class NameIndex:
    """Nothing here knows a language. A name in quotes counts for more than a bare word, as in a comment."""

    def __init__(self) -> None:
        self._files: dict[str, dict[bytes, tuple[bool, int]]] = {}

    def find(self, path: str, files: Iterable[str]) -> tuple[str, int] | None:
        """The file and line that name `path` best. Of equals, that of the earlier file."""
        name, found = os.fsencode(os.path.basename(path)), None
        for file in files:
            if file != path and (mention := self._names_in(file).get(name)):
                is_quoted, line = mention
                if is_quoted:
                    return file, line
                found = found or ((file, line) if b"." in name else None)
        return found

    def _names_in(self, file: str) -> dict[bytes, tuple[bool, int]]:
        if file not in self._files:
            names = self._files[file] = {}
            text = facts.start_of(file, _MOST_BYTES)
            for number, line in enumerate([] if b"\0" in text else text.split(b"\n"), 1):
                for quote, path in _NAME.findall(line):
                    name = path.rpartition(b"/")[2]
                    if name not in names or (quote and not names[name][0]):
                        names[name] = bool(quote), number
        return self._files[file]
