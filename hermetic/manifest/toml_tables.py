"""TOML tables whose values come out checked, and whose errors name the line."""

import re
import tomllib
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

from hermetic.errors import FileError, did_you_mean
from hermetic.manifest.toml_places import MAX_DEPTH, KeyPath, Places
from hermetic.report import printable

T = TypeVar("T")

_KINDS: dict[type, str] = {
    str: "a string",
    bool: "true or false",
    int: "a number",
    float: "a number",
    list: "a list",
    dict: "a table",
}
_NOT_TEXT = re.compile("[\0\ud800-\udfff]")
_NEEDS_ESCAPE = re.compile(r'["\\\x00-\x1f\x7f-\x9f]')
_SHORT_ESCAPES = {'"': '\\"', "\\": "\\\\", "\n": "\\n", "\t": "\\t"}


def is_text(text: str) -> bool:
    """Whether a string in a manifest can hold it."""
    return not _NOT_TEXT.search(text)


def quote(text: str) -> str:
    """`text` as a TOML string."""
    escaped = _NEEDS_ESCAPE.sub(lambda match: _SHORT_ESCAPES.get(match[0], f"\\u{ord(match[0]):04x}"), text)
    return f'"{escaped}"'


@dataclass(frozen=True, slots=True)
class Table:
    file: str
    places: Places
    path: KeyPath
    values: dict[str, Any]

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def __iter__(self) -> Iterator[str]:
        return iter(self.values)

    def line(self, *keys: str | int) -> int:
        return self.places.line((*self.path, *keys)) or 1

    def error(self, message: str, *keys: str | int) -> FileError:
        return FileError(self.file, self.line(*keys), printable(message))

    def only(self, known: Collection[str]) -> None:
        for key in self.values:
            if key not in known:
                hint = did_you_mean(key[:100], known) or f"; the keys here are {', '.join(known)}"
                raise self.error(f"unknown key {quote(key)}{hint}", key)

    def require(self, keys: Collection[str], owner: str) -> None:
        if missing := [key for key in keys if key not in self.values]:
            raise self.error(f"{owner} has no {', '.join(missing)}; it needs {', '.join(keys)}")

    def flag(self, key: str, default: bool) -> bool:
        return self._checked(self.values.get(key, default), bool, key)

    def string(self, key: str) -> str | None:
        return self._checked(self.values[key], str, key) if key in self.values else None

    def choice(self, key: str, choices: Collection[str]) -> str | None:
        value = self.string(key)
        if value is not None and value not in choices:
            raise self.error(f"{key} cannot be {quote(value)}; use one of {', '.join(choices)}", key)
        return value

    def strings(self, key: str) -> list[str]:
        return self._list(key, str)

    def table(self, key: str) -> "Table":
        values = self._checked(self.values.get(key, {}), dict, key)
        for name in values:
            self._checked(name, str, key, name)
        return Table(self.file, self.places, (*self.path, key), values)

    def tables(self, key: str) -> list["Table"]:
        entries = enumerate(self._list(key, dict))
        return [Table(self.file, self.places, (*self.path, key, index), entry) for index, entry in entries]

    def scalars(self, key: str) -> dict[str, str]:
        """A table of strings, numbers and booleans, all as text."""
        if key not in self.values:
            return {}
        table = self.table(key)
        return {name: table._scalar(name) for name in table}

    def _scalar(self, key: str) -> str:
        value = self.values[key]
        if isinstance(value, int | float):
            try:
                return str(value).lower()
            except ValueError:
                raise self.error(f"{key} has too many digits; put it in quotes", key) from None
        if isinstance(value, dict):
            raise self.error(f"{key} must be a string, not a table; quote a key that holds a dot", key)
        return self._checked(value, str, key)

    def _list(self, key: str, kind: type[T]) -> list[T]:
        if key not in self.values:
            return []
        entries = enumerate(self._checked(self.values[key], list, key))
        return [self._checked(entry, kind, key, index) for index, entry in entries]

    def _checked(self, value: object, kind: type[T], key: str, *within: str | int) -> T:
        if not isinstance(value, kind):
            subject = f"each entry of {key}" if within else key
            found = _KINDS.get(type(value), "a date or time")
            hint = f"; write [{quote(value)}]" if kind is list and isinstance(value, str) else ""
            raise self.error(f"{subject} must be {_KINDS[kind]}, not {found}{hint}", key, *within)
        if isinstance(value, str) and (bad := _NOT_TEXT.search(value)):
            fault = "a NUL; remove it" if bad[0] == "\0" else f"the byte {bad[0]}; save the file as UTF-8"
            raise self.error(f"{key} holds {fault}", key, *within)
        return value


def parse(file: str, text: str) -> Table:
    places = Places(text)
    if places.too_deep:
        raise FileError(file, places.too_deep, f"nests more than {MAX_DEPTH} deep; flatten it")
    try:
        return Table(file, places, (), tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        raise _syntax_error(file, text, str(error)) from None
    except ValueError:
        digits = re.search(r"[\d_]{640}", text)
        line = text.count("\n", 0, digits.start()) + 1 if digits else None
        raise FileError(file, line, "a number has too many digits; put it in quotes") from None


def _syntax_error(file: str, text: str, message: str) -> FileError:
    cause, _, place = message.rpartition(" (at ")
    numbers = [int(number) for number in re.findall(r"\d+", place)]
    if not numbers:
        last_line = text.rstrip("\n").count("\n") + 1
        return FileError(file, last_line, printable(f"not valid TOML: {cause} at the end of the file"))
    line, column = numbers
    content = text.split("\n")[line - 1]
    char = content[column - 1 : column]
    if not is_text(content):
        hint = "save the file as UTF-8"
    elif not char.isascii():
        hint = f"retype the character {char!a}"
    else:
        hint = f"check the text at {content[column - 1 : column + 9]!r}" if char else "the line ends too soon"
    return FileError(file, line, printable(f"not valid TOML: {cause} at column {column}; {hint}"))
