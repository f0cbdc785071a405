"""The learned toolchain: copies of the host files that a view has served, stacked above that view.

Later runs get them from the kernel alone. They count as read by every run of the view, which is a
superset of the truth and so safe. A worker has one copy of each file, which layers share by hard link.
"""

import os
from contextlib import suppress
from hashlib import blake2b

from sandbox.rules.disk import LINK, stamp
from sandbox.rules.shown import EPOCH, Shown

_BUDGET = 1 << 30  # bytes of memory; what does not fit goes on being served through FUSE


def build_layer(layer: str, files: dict[str, Shown], copies: str) -> None:
    os.mkdir(layer)
    for folder in sorted({os.path.dirname(path) for path in files}):
        os.makedirs(layer + folder, exist_ok=True)
    usage = os.statvfs(copies)
    room = _BUDGET - (usage.f_blocks - usage.f_bfree) * usage.f_frsize
    for path, shown in files.items():
        if shown.kind == LINK:
            os.symlink(shown.target, layer + path)
            os.utime(layer + path, ns=(shown.mtime_ns, shown.mtime_ns), follow_symlinks=False)
            continue
        shared = f"{copies}/{blake2b(ascii((path, shown.version)).encode(), digest_size=16).hexdigest()}"
        try:
            os.link(shared, layer + path)
        except FileNotFoundError:
            if shown.size <= room and _copy(shown, layer + path):
                room -= shown.size
                with suppress(FileExistsError):  # another lane was as quick
                    os.link(layer + path, shared)
    for folder, _, _ in os.walk(layer):
        os.utime(folder, (EPOCH, EPOCH))


def remove_unused(copies: str) -> None:
    for entry in os.scandir(copies):
        with suppress(FileNotFoundError):
            if entry.stat().st_nlink == 1:
                os.unlink(entry)


def _copy(shown: Shown, destination: str) -> bool:
    """Leaves no copy unless it holds the very bytes that were observed."""
    with suppress(OSError), open(destination, "xb", buffering=0) as copy:
        if shown.content is not None:
            intact = copy.write(shown.content) == len(shown.content)
        else:
            with open(shown.real, "rb", buffering=0) as original:
                while os.sendfile(copy.fileno(), original.fileno(), None, 1 << 30):
                    pass
                intact = stamp(os.fstat(original.fileno())) == shown.version
        if intact:
            os.chmod(copy.fileno(), 0o755 if shown.executable else 0o644)
            os.utime(copy.fileno(), ns=(shown.mtime_ns, shown.mtime_ns))
            return True
    with suppress(FileNotFoundError):
        os.unlink(destination)
    return False
