"""Files that only save time. One that is damaged, or from another version, is ignored."""

import marshal
import os
import sys
import zlib

TYPE_CHECKING = False  # `typing` takes a while to load
if TYPE_CHECKING:
    from typing import Any

_HEADER = f"hermetic-memo 1 {sys.implementation.cache_tag}\n".encode()


def path_of(store: str, name: str) -> str:
    return f"{store}/memo/{name}"


def load(path: str) -> "Any":
    try:
        with open(path, "rb") as file:
            header, checksum, body = file.read(len(_HEADER)), file.read(4), file.read()
        return marshal.loads(body) if header == _HEADER and checksum == _checksum(body) else None
    except (OSError, ValueError, EOFError, TypeError):
        return None


def encode(value: "Any") -> bytes:
    body = marshal.dumps(value)
    return _HEADER + _checksum(body) + body


def save(path: str, staging: str, value: "Any") -> None:
    try:
        with open(staging, "wb") as file:
            file.write(encode(value))
        os.makedirs(os.path.dirname(path), exist_ok=True)
        os.rename(staging, path)
    except OSError:  # contextlib too takes a while to load
        pass


def _checksum(body: bytes) -> bytes:
    return zlib.crc32(body).to_bytes(4, "little")
