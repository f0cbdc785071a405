"""A JSON document whose values know their place, so that a complaint can name the line."""

import json
import re
from bisect import bisect
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

from hermetic.errors import FileError

_T = TypeVar("_T")
_BETWEEN = re.compile(r"[\s,:]*")
_DECODER = json.JSONDecoder()
_TYPE_NAMES: dict[type, str] = {dict: "an object", list: "an array", str: "a string"}


@dataclass(frozen=True)
class _File:
    path: str
    text: str

    @cached_property
    def line_ends(self) -> list[int]:
        return [found.start() for found in re.finditer("\n", self.text)]

    def skip(self, offset: int) -> int:
        between = _BETWEEN.match(self.text, offset)
        return between.end() if between else offset


@dataclass(frozen=True)
class JsonNode:
    """A value. An absent one is None, like null, and has the place of the object that lacks it."""

    value: object
    name: str
    _file: _File
    _offset: int

    @classmethod
    def parse(cls, path: str, text: str) -> "JsonNode":
        try:
            value = json.loads(text)
        except json.JSONDecodeError as error:
            raise FileError(
                path, error.lineno, f"not valid JSON: {error.msg} (column {error.colno})"
            ) from None
        except (RecursionError, ValueError):
            raise FileError(
                path, None, "not a plan: it nests too deeply, or holds an endless number"
            ) from None
        file = _File(path, text)
        return cls(value, "", file, file.skip(0))

    @property
    def line(self) -> int:
        return bisect(self._file.line_ends, self._offset) + 1

    def error(self, problem: str) -> FileError:
        return FileError(self._file.path, self.line, f"{self.name or 'the plan'} {problem}")

    def __getitem__(self, key: str) -> "JsonNode":
        return self.members.get(key) or JsonNode(
            None, f"{self.name}.{key}".lstrip("."), self._file, self._offset
        )

    @cached_property
    def members(self) -> dict[str, "JsonNode"]:
        """The members of a JSON object; none if it is absent."""
        if self.value is not None:
            self._expect(dict)
        parts = self._parts()
        return {
            str(key): JsonNode(value, f"{self.name}.{key}".lstrip("."), self._file, offset)
            for (key, _), (value, offset) in zip(parts, parts, strict=True)
        }

    @property
    def items(self) -> list["JsonNode"]:
        """The items of a JSON array; none if it is absent."""
        if self.value is not None:
            self._expect(list)
        return [
            JsonNode(value, f"{self.name}[{index}]", self._file, offset)
            for index, (value, offset) in enumerate(self._parts())
        ]

    def string(self, default: str | None = None) -> str:
        return default if self.value is None and default is not None else self._expect(str)

    def _expect(self, kind: type[_T]) -> _T:
        if not isinstance(self.value, kind):
            wanted = _TYPE_NAMES[kind]
            raise self.error(f"is missing; give {wanted}" if self.value is None else f"must be {wanted}")
        return self.value

    def _parts(self) -> Iterator[tuple[object, int]]:
        """The keys and values between this value's brackets, each with its offset."""
        offset = self._offset + 1
        while self.value is not None and self._file.text[offset := self._file.skip(offset)] not in "]}":
            try:
                value, end = _DECODER.raw_decode(self._file.text, offset)
            except RecursionError:
                raise self.error("nests too deeply") from None
            yield value, offset
            offset = end
