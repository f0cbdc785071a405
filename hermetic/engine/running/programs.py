"""Finds a program that will look for files in the sandbox's workspace, which is gone when it runs."""

import re
import struct

from sandbox.rules.layout import WORKSPACE

_PATH = re.compile(rf"{WORKSPACE}(?<![\w./-]{WORKSPACE})".encode())  # a literal start is found far sooner
# Compilers keep the names of sources for their messages, and never open them again.
_SOURCE = re.compile(rb"/[ -~]*?\.(?:rs|(?:[ch](?:c|h|pp|xx)?|inl|[sS]|go|[fF]\d*|zig)\0)")
_LONGEST_PATH = 512
_LOADED = 1


def names_workspace(content: bytes) -> bool:
    """Whether a program or script holds the workspace's path, other than to name its own sources."""
    return any(
        not _SOURCE.match(content, found.end(), found.end() + _LONGEST_PATH)
        for start, size in _loaded_parts(content)
        for found in _PATH.finditer(content, start, start + size)
    )


def _loaded_parts(content: bytes) -> list[tuple[int, int]]:
    """The offset and size of each part that a running program can see. Debug information is in none."""
    if not content.startswith(b"\x7fELF"):
        return [(0, len(content))] if content.startswith(b"#!") else []
    order = ">" if content[5:6] == b"\2" else "<"
    header, segment = ("32xQ14xHH", "I4xQ16xQ") if content[4:5] == b"\2" else ("28xI10xHH", "II8xI")
    try:
        table, step, count = struct.unpack_from(order + header, content)
        rows = [struct.unpack_from(order + segment, content, table + step * row) for row in range(count)]
    except (struct.error, OverflowError):
        return []
    return [(start, size) for kind, start, size in rows if kind == _LOADED and start + size < 1 << 62]
