"""Put a run's root folder together. Runs in the launcher, on the lane's thread.

Bubblewrap reads the whole mount table again for each mount that it is asked for, so it is given just one.
"""

import contextlib
import os

from sandbox import linux
from sandbox.job import Job
from sandbox.rules.layout import DEPS, OUT, Layout

_DEVICES = ("null", "zero", "full", "random", "urandom", "tty")
_DEVICE_LINKS = {"fd": "/proc/self/fd", "ptmx": "pts/ptmx"} | {
    name: f"/proc/self/fd/{number}" for number, name in enumerate(("stdin", "stdout", "stderr"))
}


def make_devices(folder: str) -> None:
    """A /dev for every run to share."""
    os.mkdir(folder)
    for name in ("pts", "shm"):
        os.mkdir(f"{folder}/{name}")
    for name, target in _DEVICE_LINKS.items():
        os.symlink(target, f"{folder}/{name}")
    for name in _DEVICES:
        os.close(os.open(f"{folder}/{name}", os.O_CREAT))
    # Read-only, or a build run by root could chmod the machine's /dev/null.
    for source, target in [(folder, folder), *((f"/dev/{name}", f"{folder}/{name}") for name in _DEVICES)]:
        _bind_read_only(source, target)
    options = "newinstance,ptmxmode=0666,mode=620"
    linux.mount("devpts", f"{folder}/pts", "devpts", linux.NO_SUID | linux.NO_EXEC, options)


def _bind_read_only(source: str, target: str) -> None:
    linux.bind(source, target)
    kept = os.statvfs(target).f_flag & (linux.NO_DEV | linux.NO_EXEC)
    linux.mount("", target, flags=linux.REMOUNT | linux.BIND | linux.READ_ONLY | linux.NO_SUID | kept)


def assemble(scratch: str, job: Job, layout: Layout, host: str, served: str, devices: str) -> str:
    """`served` is the run's FUSE subtree, and `host` its view of the host."""
    root, writable = f"{scratch}/root", f"{scratch}/writable"
    linux.bind(host, root)
    linux.bind(devices, f"{root}/dev")
    linux.bind(f"{scratch}/shm", f"{root}/dev/shm")
    linux.bind(f"{writable if layout.shared_tmp else scratch}/tmp", f"{root}/tmp")
    linux.bind(served + DEPS, root + DEPS)
    for path in layout.host_paths:
        if path.startswith("/tmp/") and os.path.realpath(path) == path:
            with contextlib.suppress(FileNotFoundError):
                linux.bind(served + path, root + path)
    for mount in layout.mounts:
        if mount.startswith("/dev/shm/"):
            os.makedirs(root + mount, exist_ok=True)
        linux.bind(writable + mount, root + mount)
    for path, folder in sorted(job.binds.items()):
        os.makedirs(root + path, exist_ok=True)  # it may lie in another bind
        linux.bind(folder, root + path)
    if job.grants.step is None:
        linux.bind(job.out, root + OUT)
    return root
