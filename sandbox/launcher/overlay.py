"""The kernel overlay that takes a run's writes, and what this machine's overlay can do.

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


def _make_trial(trial: str) -> None:
    for name in ("", "lower", "upper", "work", "data"):
        os.mkdir(f"{trial}/{name}")


def can_hold_writes(folder: str) -> bool:
    """Another overlay cannot, nor NFS, nor tmpfs before Linux 6.6."""
    trial = f"{folder}/trial"
    try:
        _make_trial(trial)
        os.setxattr(trial, "user.trial", b"")
        mount(f"{trial}/lower", trial, f"{trial}/lower")
        linux.unmount(f"{trial}/lower")
    except OSError:
        return False
    finally:
        scratch.remove(trial)
    return True


def can_redirect_data(folder: str) -> bool:
    """Tried in `folder`, which must not lie in the project: layers may not overlap."""
    trial = f"{folder}/trial"
    lower, stub = f"{trial}/lower", f"{trial}/lower/stub"
    try:
        _make_trial(trial)
        for name, text in ((stub, "stub"), (f"{trial}/data/real", "real")):
            with open(name, "w") as file:
                file.write(text)
        for attribute, value in ((METACOPY, b""), (REDIRECT, b"/real")):
            os.setxattr(stub, attribute, value)
        mount(f"{lower}::{trial}/data::{DATA}", trial, lower)
        try:
            with open(stub) as file:
                return file.read() == "real"
        finally:
            linux.unmount(lower)
    except OSError:
        return False
    finally:
        scratch.remove(trial)
