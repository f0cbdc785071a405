"""Put a run's root folder together. Paths are relative to the worker's folder.

A lane keeps a template for each of its host views: the view, with /dev and /proc. A run gets a copy of
those mounts with its own folders added, and one unmount takes all of it away.
"""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from paths import scratch
from sandbox import linux
from sandbox.job import Job
from sandbox.launcher import disguise, learned, overlay
from sandbox.launcher.reads import ReadWatch
from sandbox.processor import CPUINFO
from sandbox.rules.layout import DEPS, HOME, OUT, Layout
from sandbox.rules.shown import Shown

FUSE, PROC, _DEV, _ROOT = "fuse", "proc", "dev", "root"
VAR_TMP = "/var/tmp"

_DEVICES = ("null", "zero", "full", "random", "urandom", "tty")
_DEVICE_LINKS = {"fd": "/proc/self/fd", "ptmx": "pts/ptmx"} | {
    name: f"/proc/self/fd/{number}" for number, name in enumerate(("stdin", "stdout", "stderr"))
}
_KERNEL_SETTINGS = ("sys", "sysrq-trigger", "irq", "bus")  # in /proc


def make_shared() -> None:
    """Make what all of a worker's lanes use."""
    for folder in (FUSE, PROC, _ROOT, _DEV, f"{_DEV}/pts", f"{_DEV}/shm"):
        os.mkdir(folder)
    for name, target in _DEVICE_LINKS.items():
        os.symlink(target, f"{_DEV}/{name}")
    for name in _DEVICES:
        os.close(os.open(f"{_DEV}/{name}", os.O_CREAT))
    # Read-only, or a build run by root could chmod the machine's /dev/null.
    for source, target in [(_DEV, _DEV), *((f"/dev/{name}", f"{_DEV}/{name}") for name in _DEVICES)]:
        _bind_read_only(source, target)


def mount_proc(target: str) -> None:
    linux.mount("proc", target, "proc", linux.NO_SUID | linux.NO_DEV | linux.NO_EXEC)


def _bind_read_only(source: str, target: str) -> None:
    linux.bind(source, target)
    kept = os.statvfs(target).f_flag & (linux.NO_DEV | linux.NO_EXEC)
    linux.mount("", target, flags=linux.REMOUNT | linux.BIND | linux.READ_ONLY | linux.NO_SUID | kept)


class Roots:
    """One lane's mounts. It must have mount and PID namespaces of its own."""

    def __init__(self, layout: Layout, with_data: bool) -> None:
        self._layout = layout
        self._data_layer = f"::{overlay.DATA}" * with_data
        self._mounted: set[str] = set()  # the host views that have a template
        mount_proc(PROC)
        self.cpuinfo = ReadWatch(f"{PROC}/cpuinfo")  # no other lane has this /proc
        options = "newinstance,ptmxmode=0666,mode=620"
        linux.mount("devpts", f"{_DEV}/pts", "devpts", linux.NO_SUID | linux.NO_EXEC, options)
        # These go by the real user, in any namespace, so a run of root's could change them.
        is_root = os.stat(PROC).st_uid == os.geteuid()
        self._protected = [name for name in _KERNEL_SETTINGS if is_root and os.path.exists(f"{PROC}/{name}")]

    def prepare(self, view: str, learn: dict[str, Shown] | None, remount: bool) -> None:
        """Have a template of this host view, below a new layer of the files in `learn` if there are any."""
        root, layer = f"{view}/root", learned.layer_of(view)
        if learn is not None or remount:
            self._unmount(view)
        if view in self._mounted:
            return
        os.makedirs(root, exist_ok=True)
        if learn is not None:
            learned.build_layer(view, learn)
        if os.path.exists(layer):
            options = f"lowerdir={layer}:{FUSE}/{view},userxattr"
            linux.mount("overlay", root, "overlay", linux.NO_SUID, options)
        else:
            linux.bind(f"{FUSE}/{view}", root)
        self._mounted.add(view)
        linux.bind(_DEV, f"{root}/dev")
        linux.bind(PROC, f"{root}/proc")
        for name in self._protected:
            _bind_read_only(f"{PROC}/{name}", f"{root}/proc/{name}")

    def _unmount(self, view: str) -> None:
        if view in self._mounted:
            linux.unmount(f"{view}/root")
            self._mounted.remove(view)

    def discard(self, view: str) -> None:
        self._unmount(view)
        learned.remove_layer(view)

    @contextmanager
    def assembled(self, view: str, run: str, folder: str, job: Job) -> Iterator[int]:
        """A descriptor of the run's root. Its writes land in `folder`."""
        self._fill(folder, job)
        linux.bind(f"{view}/root", _ROOT)
        root, place = os.open(_ROOT, os.O_PATH), _ROOT
        try:
            self._add_own_folders(f"{FUSE}/{run}", folder, job)
            # A command may make namespaces of its own only if its root is the top of its mount namespace.
            # Ours stays the one below.
            linux.mount(_ROOT, "/", flags=linux.MOVE)
            place = "/"
            yield root
        finally:
            os.close(root)
            linux.unmount(place)

    def _fill(self, folder: str, job: Job) -> None:
        """Make what the run is to find in its writable folders."""
        upper = f"{folder}/upper"
        private = upper if self._layout.shared_tmp else folder  # holds /tmp
        for path in (folder, upper, f"{folder}/work", f"{folder}/shm", f"{private}/tmp", private + HOME):
            os.mkdir(path)
        for path, content in job.files.items():
            os.makedirs(os.path.dirname(upper + path), exist_ok=True)
            with open(upper + path, "wb") as file:
                file.write(content)
        for path in job.binds:
            os.makedirs((private if path.startswith("/tmp/") else upper) + path, exist_ok=True)
            with suppress(OSError):  # so that what the checkout has there is never looked at
                os.setxattr(upper + path, overlay.OPAQUE, b"y")

    def _add_own_folders(self, served: str, folder: str, job: Job) -> None:
        layout = self._layout
        writable = _ROOT + DEPS  # the overlay needs a place in the root, and this one is covered below
        overlay.mount(served + self._data_layer, folder, writable)
        linux.bind(f"{folder}/shm", f"{_ROOT}/dev/shm")
        linux.bind(f"{writable if layout.shared_tmp else folder}/tmp", f"{_ROOT}/tmp")
        linux.bind(writable + VAR_TMP, _ROOT + VAR_TMP)
        for path in layout.host_paths:  # they stay read-only
            if path.startswith(("/tmp/", f"{VAR_TMP}/")) and os.path.realpath(path) == path:
                with suppress(FileNotFoundError):
                    linux.bind(served + path, _ROOT + path)
        if layout.mount.startswith("/dev/shm/"):
            os.makedirs(_ROOT + layout.mount, exist_ok=True)
        linux.bind(writable + layout.mount, _ROOT + layout.mount)
        for path, source in sorted(job.binds.items()):
            scratch.make_folders(_ROOT + path, _ROOT)  # it may lie in another bind
            linux.bind(source, _ROOT + path)
        linux.bind(served + DEPS, _ROOT + DEPS)
        if job.grants.in_place is None:
            linux.bind(job.out, _ROOT + OUT)
        for number, (path, text) in enumerate(disguise.stand_ins(job).items()):
            with open(stand_in := f"{folder}/stand-in{number}", "w") as file:
                file.write(text)
            _bind_read_only(stand_in, _ROOT + path)
            if path == CPUINFO:
                self.cpuinfo.include(stand_in)
