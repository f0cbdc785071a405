"""The text that every stored format shares: a version line, then rows of space-separated fields.

Any byte outside printable ASCII is written %XX, as is `%`; a lone `%` is the empty field. A value has
one spelling, and any other reads as absent.
"""

import os
import re
from collections.abc import Iterable, Sequence
from itertools import chain

from hermetic.probe import digest_of

Row = Sequence[str]

_UNSAFE = re.compile(r"[^!-$&-~]+")
_ESCAPES = re.compile(rb"%([0-9A-F]{2})")
_MALFORMED = re.compile(rb"[^\n -~]|[ \n][ \n]")
_ID = re.compile(r"[0-9a-f]{64}")


def is_id(text: str) -> bool:
    return _ID.fullmatch(text) is not None


def _spell(field: str) -> str:
    return _UNSAFE.sub(lambda run: "%" + os.fsencode(run[0]).hex("%").upper(), field) or "%"


def _read(word: str) -> str:
    if word == "%":
        return ""
    field = os.fsdecode(_ESCAPES.sub(lambda code: bytes([int(code[1], 16)]), word.encode()))
    if _spell(field) != word:
        raise ValueError(word)
    return field


def _are_plain(fields: Iterable[str]) -> bool:
    text = "".join(fields)
    return text.isascii() and text.isprintable() and " " not in text and "%" not in text


def encode(header: str, rows: Iterable[Row]) -> bytes:
    rows = list(rows)
    plain = _are_plain(chain.from_iterable(rows))  # as nearly always, and then no row need be looked at
    lines = [" ".join(row if all(row) and (plain or _are_plain(row)) else map(_spell, row)) for row in rows]
    return "\n".join([header, *lines, ""]).encode()


def decode(header: str, data: bytes) -> list[list[str]] | None:
    if not data.startswith(f"{header}\n".encode()) or not data.endswith(b"\n") or _MALFORMED.search(data):
        return None
    try:
        return [
            [_read(word) if "%" in word else word for word in line.split(" ")]
            if "%" in line
            else line.split(" ")
            for line in data.decode().split("\n")[1:-1]
        ]
    except ValueError:
        return None


def seal(header: str, rows: Iterable[Row]) -> bytes:
    """Ends with a checksum. For what is not named by its hash, where a lost row would go unnoticed."""
    body = encode(header, rows)
    return body + f"sum {digest_of(body)}\n".encode()


def unseal(header: str, data: bytes) -> list[list[str]] | None:
    body, _, checksum = data.rpartition(b"sum ")
    return decode(header, body) if checksum == f"{digest_of(body)}\n".encode() else None
