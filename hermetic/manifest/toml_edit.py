"""Add strings to lists in a TOML text, and leave every other character as it is.

tomlkit lays out each list. It is not given the whole text, because it reorders scattered tables.
"""

import re
import tomllib
from collections.abc import Mapping, Sequence
from itertools import count

import tomlkit

from hermetic.manifest.toml_places import KeyPath, Pair, Pairs
from hermetic.manifest.toml_tables import quote

_WIDTH = 100
_LINE_END = re.compile(r"\r?\n|\Z")
_OPENING_COMMENT = re.compile(r"(?:#.*\n)+\r?\n")  # set off by a blank line, so it is about the whole file

Edit = tuple[int, int, str]  # start, end, and what takes the place of the text between


def extend_lists(text: str, additions: Mapping[KeyPath, Sequence[str]]) -> str:
    """Each path names a list in a table. The list may be absent, and so may a table at the top level."""
    editor = _Editor(text)
    edits = sorted((editor.edit(path, entries) for path, entries in additions.items()), key=_position)
    newline = "\r\n" if "\r\n" in text else "\n"
    pieces, done = [], 0
    for start, end, new in edits:
        pieces += [text[done:start], new.replace("\n", newline)]
        done = end
    return "".join([*pieces, text[done:]])


def _position(edit: Edit) -> tuple[int, bool]:
    """A new table goes after a new key at the same place, which would otherwise fall into it."""
    return edit[0], edit[2].lstrip().startswith("[")


class _Editor:
    def __init__(self, text: str) -> None:
        self._text = text
        self._places = Pairs(text)
        self._pairs = self._places.pairs
        self._last_pair = {path[:-1]: pair for path, pair in self._pairs.items()}

    def edit(self, path: KeyPath, entries: Sequence[str]) -> Edit:
        if pair := self._pairs.get(path):
            return self._laid_out(pair, entries) or self._after_last_entry(path, entries)
        at, new = self._insertion(path[:-1], f"{path[-1]} = ", entries)
        return at, at, new

    def _laid_out(self, pair: Pair, entries: Sequence[str]) -> Edit | None:
        """None where tomlkit loses or doubles a comma, as it does next to some comments."""
        array = tomlkit.array(self._text[pair.value : pair.end].replace("\r\n", "\n"))
        for entry in entries:
            array.append(tomlkit.value(quote(entry)))
        try:
            tomllib.loads(f"list = {array.as_string()}")
        except tomllib.TOMLDecodeError:
            return None
        return pair.value, pair.end, array.as_string()

    def _after_last_entry(self, path: KeyPath, entries: Sequence[str]) -> Edit:
        ends = self._places.ends
        length = next(index for index in count() if (*path, index) not in ends)
        at = ends.get((*path, length - 1), self._pairs[path].value + 1)
        return at, at, ", " * bool(length) + ", ".join(map(quote, entries))

    def _insertion(self, table: KeyPath, key: str, entries: Sequence[str]) -> tuple[int, str]:
        flat = f"[{', '.join(map(quote, entries))}]"
        rows = [""]
        for entry in map(quote, entries):
            if rows[-1] and len(f"    {rows[-1]} {entry},") > _WIDTH:
                rows.append("")
            rows[-1] = f"{rows[-1]} {entry},".lstrip()
        tall = "".join(["[\n", *(f"    {row}\n" for row in rows), "]"])
        line = key + (flat if len(key + flat) <= _WIDTH or len(entries) == 1 else tall)
        if last := self._last_pair.get(table):
            dotted = self._text[last.start : last.name]
            if last.inline:
                return last.end, f", {dotted}{key}{flat}"
            indent = self._text[self._text.rfind("\n", 0, last.start) + 1 : last.start]
            return self._line_end(last.end), f"\n{dotted}{line}".replace("\n", f"\n{indent}")
        if not table:
            opening = _OPENING_COMMENT.match(self._text)
            return opening.end() if opening else 0, f"{line}\n\n"
        if empty_braces := self._pairs.get(table):
            return empty_braces.value + 1, f" {key}{flat} "
        if self._places.line(table):
            return self._line_end(self._places.after(table)), f"\n{line}"
        gap = "\n" if self._text.endswith("\n") else "\n\n"
        return len(self._text), f"{gap}[{table[0]}]\n{line}\n"

    def _line_end(self, offset: int) -> int:
        match = _LINE_END.search(self._text, offset)
        return match.start() if match else len(self._text)
