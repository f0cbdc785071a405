"""The loader's cache, keyed by the entries that a run can have used and not by its bytes.

Every program reads the cache, and installing any library rewrites it. But a loader that finds a library there
opens it, and one that does not searches for it. Either way the library's name is looked up.
"""

import os
import struct
from functools import lru_cache
from hashlib import blake2b

from paths import FILE, LINK, Stamp, settle, stamp
from sandbox.rules.shown import ABSENT, Shown

LOADER_CACHE = "/etc/ld.so.cache"  # the entry for a library is observed as if it were a link in this folder
WHOLE = "*"  # the entry that stands for all of the cache

_MAGIC = b"glibc-ld.so.cache1.1"
_HEADER = struct.Struct("=20sI24x")  # the magic and the number of entries
_ENTRY = struct.Struct("=iII12x")  # flags, and the offsets from the header of the name and the path


def entry_for(path: str) -> str | None:
    """The entry that a run may depend on, given that it looks at this host path."""
    name = path.rpartition("/")[2]
    if name.startswith("ldconfig"):  # which prints the cache
        return WHOLE
    return name if ".so" in name and name.startswith(("lib", "ld")) else None


def load(status: os.stat_result) -> Shown:
    settle(status)
    return _load(stamp(status))


@lru_cache(maxsize=2)
def _load(version: Stamp) -> Shown:
    with open(LOADER_CACHE, "rb") as file:
        content = file.read()
    return Shown(FILE, size=len(content), version=version, content=content, observed=False)


def entry(cache: Shown, name: str) -> Shown:
    if cache.content is None:
        return ABSENT
    entries = _parse(cache.content)
    if entries is None or name == WHOLE:
        return Shown(LINK, target=blake2b(cache.content, digest_size=32).hexdigest())
    return Shown(LINK, target=os.fsdecode(entries.get(os.fsencode(name), b"")))


@lru_cache(maxsize=2)
def _parse(content: bytes) -> dict[bytes, bytes] | None:
    """The flags and paths listed under each name. None for a format that we do not know."""
    entries: dict[bytes, bytes] = {}
    try:
        data = content[content.index(_MAGIC) :]  # an older table may come first
        table = data[_HEADER.size :][: _HEADER.unpack_from(data)[1] * _ENTRY.size]
        for flags, name_at, path_at in _ENTRY.iter_unpack(table):
            name, path = data[name_at : data.index(0, name_at)], data[path_at : data.index(0, path_at)]
            entries[name] = entries.get(name, b"") + b"%x%s " % (flags, path)
    except (ValueError, struct.error):
        return None
    return entries
