"""Where each key of a TOML text stands, which tomllib does not tell."""

import re
import tomllib
from bisect import bisect
from typing import NamedTuple

KeyPath = tuple[str | int, ...]

MAX_DEPTH = 32

_BASIC = r'"[^"\\\n]*(?:\\.[^"\\\n]*)*"'
_LITERAL = r"'[^'\n]*'"
_LONG_BASIC = r'"""[^"\\]*(?:(?:\\[\s\S]|"(?!""))[^"\\]*)*"{3,5}'
_LONG_LITERAL = r"'''[\s\S]*?'{3,5}"
_PART = rf"[\w-]+|{_BASIC}|{_LITERAL}"

_parts = re.compile(_PART).findall
_leading_parts = re.compile(rf"(?:(?:{_PART})[ \t]*\.[ \t]*)*").match
_key = re.compile(rf"[ \t]*((?:{_PART})(?:[ \t]*\.[ \t]*(?:{_PART})){{0,{MAX_DEPTH}}})[ \t=]*").match
_scalar = re.compile(rf"{_LONG_BASIC}|{_LONG_LITERAL}|{_BASIC}|{_LITERAL}|[^\"',\]}}#\n]+").match
_gap = re.compile(r"[\s,]*(?:#.*[\s,]*)*").match


class Pair(NamedTuple):
    """The offsets of one `key = value`."""

    start: int
    name: int  # the last part of a dotted key
    value: int
    end: int
    inline: bool  # in braces


class _NotTomlError(Exception):
    pass


class Places:
    """Scans more loosely than tomllib parses and stops at what it cannot follow, so it can run first.

    That matters for `too_deep`: on deep nesting tomllib overflows the stack, or takes quadratic time.
    """

    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0
        self._offsets: dict[KeyPath, int] = {}
        self._line_ends = [match.start() for match in re.finditer("\n", text)]
        self.too_deep: int | None = None  # a line
        try:
            self._document()
        except (_NotTomlError, tomllib.TOMLDecodeError):
            return

    def line(self, path: KeyPath) -> int | None:
        """The line that first names `path`, or else the nearest table above it."""
        while path and path not in self._offsets:
            path = path[:-1]
        return self._line_at(self._offsets[path]) if path else None

    def after(self, path: KeyPath) -> int:
        """The offset after the key that first names `path`."""
        return self._offsets[path]

    def _line_at(self, offset: int) -> int:
        return bisect(self._line_ends, offset - 1) + 1

    def _document(self) -> None:
        table: KeyPath = ()
        last_entry: dict[KeyPath, int] = {}  # of each array of tables
        while char := self._next():
            if char != "[":
                self._pair(table)
                continue
            is_entry = self._text.startswith("[[", self._at)
            self._at += 1 + is_entry
            table = ()
            for name in self._names():
                if table in last_entry:
                    table = (*table, last_entry[table])
                table = self._note(table, name)
            if is_entry:
                last_entry[table] = last_entry.get(table, -1) + 1
                table = self._note(table, last_entry[table])
            self._at += 1 + is_entry

    def _pair(self, path: KeyPath, inline: bool = False) -> KeyPath:
        for name in self._names():
            path = self._note(path, name)
        self._value(path)
        return path

    def _value(self, path: KeyPath) -> None:
        opener = self._text[self._at : self._at + 1]
        if opener not in ("[", "{"):
            self._take(_scalar(self._text, self._at))
            return
        self._at += 1
        index = 0
        while self._next() not in ("]", "}"):
            if opener == "{":
                self._pair(path, inline=True)
            else:
                self._value(self._note(path, index))
                index += 1
        self._at += 1

    def _names(self) -> list[str]:
        return [_unquote(part) for part in _parts(self._take(_key(self._text, self._at))[1])]

    def _note(self, parent: KeyPath, name: str | int) -> KeyPath:
        if len(parent) >= MAX_DEPTH:
            self.too_deep = self._line_at(self._at)
            raise _NotTomlError
        path = (*parent, name)
        self._offsets.setdefault(path, self._at)
        return path

    def _next(self) -> str:
        """The next character that is no blank, comma or comment."""
        self._take(_gap(self._text, self._at))
        return self._text[self._at : self._at + 1]

    def _take(self, match: re.Match[str] | None) -> re.Match[str]:
        if not match:
            raise _NotTomlError
        self._at = match.end()
        return match


class Pairs(Places):
    """Also notes the extent of each pair, which only an editor needs."""

    def __init__(self, text: str) -> None:
        self.pairs: dict[KeyPath, Pair] = {}
        self.ends: dict[KeyPath, int] = {}  # of each value
        super().__init__(text)

    def _value(self, path: KeyPath) -> None:
        super()._value(path)
        while self._text[self._at - 1] in " \t\r":  # a bare value runs up to the next comma or comment
            self._at -= 1
        self.ends[path] = self._at

    def _pair(self, path: KeyPath, inline: bool = False) -> KeyPath:
        start = self._at
        path = super()._pair(path)
        leading = _leading_parts(self._text, start)
        self.pairs[path] = Pair(
            start, leading.end() if leading else start, self.after(path), self._at, inline
        )
        return path


def _unquote(part: str) -> str:
    if part[0] == '"' and "\\" in part:
        return str(tomllib.loads(f"key = {part}")["key"])
    return part[1:-1] if part[0] in "\"'" else part
