"""Helpers for paths, path patterns and file stamps, which `hermetic` and `sandbox` both use.

`paths.scratch` is imported by name, because it loads shutil and a no-op build cannot spare the time.
"""

from paths.disk import FILE, FOLDER, LINK, Disk, Stamp, below, join, kind_of, settle, stamp, withheld_by
from paths.patterns import Patterns, escape, is_wild

__all__ = [
    "FILE",
    "FOLDER",
    "LINK",
    "Disk",
    "Patterns",
    "Stamp",
    "below",
    "escape",
    "is_wild",
    "join",
    "kind_of",
    "settle",
    "stamp",
    "withheld_by",
]
