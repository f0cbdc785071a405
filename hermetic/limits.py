"""Limits on users' input. What exceeds one is refused quickly, except a log, which is cut."""

MIB = 1 << 20

MANIFEST_BYTES = 16 * MIB
LOCK_BYTES = 256 * MIB
IMPORTED_FILE_BYTES = 256 * MIB
GRAPH_DEPTH = 50_000
REQUEST_BYTES = 1 * MIB
LOG_BYTES = 4 * MIB

NINJA_VALUE_CHARACTERS = 16 * MIB
NINJA_EXPANDED_CHARACTERS = 1024 * MIB  # all values together
NINJA_INCLUDE_DEPTH = 100
NINJA_REREAD_CHARACTERS = 16 * MIB  # of files that are included more than once
