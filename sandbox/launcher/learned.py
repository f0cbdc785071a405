"""The learned toolchain: copies of the host files that a view has served, stacked above that view.

Later runs get them from the kernel alone. They count as read by every run of the view, which is a
superset of the truth and so safe. Runs in the launcher process.
"""

import os
import threading

from sandbox.rules.disk import LINK, Stamp, stamp
from sandbox.rules.shown import EPOCH, Shown

_BUDGET = 1 << 30  # bytes of memory; what does not fit goes on being served through FUSE


class Copies:
    """One copy of each file, which layers share by hard link."""

    def __init__(self, folder: str) -> None:
        os.mkdir(folder)
        self._folder = folder
        self._copies: dict[tuple[str, Stamp | None], str | None] = {}
        self._room = _BUDGET
        self._lock = threading.Lock()

    def build_layer(self, layer: str, files: dict[str, Shown]) -> None:
        os.mkdir(layer)
        for folder in sorted({os.path.dirname(path) for path in files}):
            os.makedirs(layer + folder, exist_ok=True)
        for path, shown in files.items():
            if shown.kind == LINK:
                os.symlink(shown.target, layer + path)
                os.utime(layer + path, ns=(shown.mtime_ns, shown.mtime_ns), follow_symlinks=False)
            elif copy := self._copy_of(path, shown):
                os.link(copy, layer + path)
        for folder, _, _ in os.walk(layer):
            os.utime(folder, (EPOCH, EPOCH))

    def _copy_of(self, path: str, shown: Shown) -> str | None:
        with self._lock:
            key = (path, shown.version)
            if key not in self._copies:
                copy = f"{self._folder}/{len(self._copies)}"
                self._copies[key] = copy if shown.size <= self._room and _copy(shown, copy) else None
                self._room -= shown.size if self._copies[key] else 0
            return self._copies[key]


def _copy(shown: Shown, destination: str) -> bool:
    """False unless the copy holds the very bytes that were observed."""
    try:
        with open(destination, "xb") as copy:
            if shown.content is not None:
                copy.write(shown.content)
            else:
                with open(shown.real, "rb") as original:
                    while os.sendfile(copy.fileno(), original.fileno(), None, 1 << 30):
                        pass
                    if stamp(os.fstat(original.fileno())) != shown.version:
                        return False
        os.chmod(destination, 0o755 if shown.executable else 0o644)
        os.utime(destination, ns=(shown.mtime_ns, shown.mtime_ns))
    except OSError:
        return False
    return True
