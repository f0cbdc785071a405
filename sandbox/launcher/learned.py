"""The learned toolchain: copies of the host files that a view has served, stacked above that view.

Later runs get them from the kernel alone. They count as read by every run of the view, which is a
superset of the truth and so safe. A worker has one copy of each file, which layers share by hard link.
"""

import os
import stat
from contextlib import suppress
from hashlib import blake2b

from paths import LINK, scratch, stamp
from sandbox.rules.shown import EPOCH, Shown

_BUDGET = 1 << 30  # bytes of memory; what does not fit goes on being served through FUSE
_COPIES = "copies"


def layer_of(view: str) -> str:
    return f"{view}/layer"


def build_layer(view: str, files: dict[str, Shown]) -> None:
    """A layer must not change while it is mounted, so it is always built anew."""
    layer = layer_of(view)
    scratch.remove(layer)
    for folder in (layer, _COPIES):
        os.makedirs(folder, exist_ok=True)
    for folder in sorted({os.path.dirname(path) for path in files}):
        os.makedirs(layer + folder, exist_ok=True)
    usage = os.statvfs(_COPIES)
    room = _BUDGET - (usage.f_blocks - usage.f_bfree) * usage.f_frsize
    for path, shown in files.items():
        if shown.kind is None:
            os.mknod(layer + path, stat.S_IFCHR)  # a whiteout: the overlay looks no further
        elif shown.kind == LINK:
            os.symlink(shown.target, layer + path)
            os.utime(layer + path, ns=(shown.mtime_ns, shown.mtime_ns), follow_symlinks=False)
        else:
            shared = f"{_COPIES}/{blake2b(ascii((path, shown.version)).encode(), digest_size=16).hexdigest()}"
            try:
                os.link(shared, layer + path)
            except FileNotFoundError:
                if shown.size <= room and _copy(shown, layer + path):
                    room -= shown.size
                    with suppress(FileExistsError):  # another lane was as quick
                        os.link(layer + path, shared)
    for folder, _, _ in os.walk(layer):
        os.utime(folder, (EPOCH, EPOCH))


def remove_layer(view: str) -> None:
    """The copies that no other layer has go with it."""
    scratch.remove(view)
    for name in os.listdir(_COPIES) if os.path.exists(_COPIES) else ():
        with suppress(FileNotFoundError):
            if os.stat(f"{_COPIES}/{name}").st_nlink == 1:
                os.unlink(f"{_COPIES}/{name}")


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
