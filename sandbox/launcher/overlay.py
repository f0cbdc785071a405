"""The kernel overlay that takes a run's writes, and what this machine's overlay can do.

The file server is the overlay's lower layer, so it sees a run only through these habits of the overlay:

- It remembers a miss for as long as it is mounted. A folder that was hidden once would stay hidden after a
  file in it is granted, and a later run would try the same file unseen unless it is mounted again.
- It opens a lower file that is about to be replaced, and reads nothing. It adds O_NOATIME only to the opens
  that it makes for a process, which is how the two are told apart.
- It opens every folder that it copies up, so only reading a folder counts as listing it.
- It records a removed folder by one mark, a whiteout or an opaque folder, and none for what the folder held.
- It will not mount on a layer that cannot answer `statfs`.

Paths are relative to the worker's folder, because overlay's options cannot spell every path.

Since Linux 6.16 a lower file can say that its bytes are in a data-only layer. With the project as that
layer, a large input has its name and times from FUSE, but is read at the disk's own speed.
"""

import os
import re

from paths import below, scratch
from sandbox import linux

METACOPY, REDIRECT = b"user.overlay.metacopy", b"user.overlay.redirect"
OPAQUE = b"user.overlay.opaque"
DATA = "data"  # a link to the project


def mount(lower: str, folder: str, target: str) -> None:
    """Writes land in `folder`/upper. The overlay also needs `folder`/work."""
    options = f"lowerdir={lower},upperdir={folder}/upper,workdir={folder}/work,userxattr,volatile"
    linux.mount("overlay", target, "overlay", linux.NO_SUID | linux.NO_DEV, options)


def has_mounts_below(root: str) -> bool:
    """A layer stops at a mount, and would show the files that the mount covers."""
    with open("/proc/self/mountinfo", "rb") as table:
        points = (line.split(b" ")[4] for line in table)
        plain = (re.sub(rb"\\([0-7]{3})", lambda code: bytes([int(code[1], 8)]), point) for point in points)
        return any(below(os.fsdecode(point), root) for point in plain)


def _make_layers(test: str) -> None:
    for name in ("", "lower", "upper", "work", "data"):
        os.mkdir(f"{test}/{name}")


def can_hold_writes(folder: str) -> bool:
    """Another overlay cannot, nor NFS, nor tmpfs before Linux 6.6."""
    test = f"{folder}/test"
    try:
        _make_layers(test)
        os.setxattr(test, "user.test", b"")
        mount(f"{test}/lower", test, f"{test}/lower")
        linux.unmount(f"{test}/lower")
    except OSError:
        return False
    finally:
        scratch.remove(test)
    return True


def can_redirect_data(folder: str) -> bool:
    """Tried in `folder`, which must not lie in the project: layers may not overlap."""
    test = f"{folder}/test"
    lower, stub = f"{test}/lower", f"{test}/lower/stub"
    try:
        _make_layers(test)
        for name, text in ((stub, "stub"), (f"{test}/data/real", "real")):
            with open(name, "w") as file:
                file.write(text)
        for attribute, value in ((METACOPY, b""), (REDIRECT, b"/real")):
            os.setxattr(stub, attribute, value)
        mount(f"{lower}::{test}/data::{DATA}", test, lower)
        try:
            with open(stub) as file:
                return file.read() == "real"
        finally:
            linux.unmount(lower)
    except OSError:
        return False
    finally:
        scratch.remove(test)
