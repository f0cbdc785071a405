"""Where a worker keeps things: a file system in memory, which is its current folder, and one on disk.

An overlay needs extended attributes where its writes land. Another overlay cannot take them, nor NFS, nor
tmpfs before Linux 6.6. Without them, removing a folder and making it again fails with an I/O error.
"""

import fcntl
import os
from contextlib import suppress
from functools import cached_property

from paths import scratch
from sandbox import linux
from sandbox.errors import UnavailableError
from sandbox.launcher import overlay

_MEMORY, _DISK = ".", "disk"
_SPARE_PLACES = ("/var/tmp", "/tmp")
_SPARE_PREFIX = "hermetic-scratch-"


class Storage:
    def __init__(self) -> None:
        """Change to a new tmpfs. It can hold files at once, and mounts after `attach`."""
        try:  # with huge pages, a learned compiler starts with fewer page faults
            self._memory = linux.new_tmpfs(mode="700", huge="within_size")
        except OSError:
            self._memory = linux.new_tmpfs(mode="700")
        os.fchdir(self._memory)
        self._spare: str | None = None

    def attach(self, home: str, choice: str) -> None:
        """`home` is a folder in the store. `choice` is the value of HERMETIC_SCRATCH."""
        self._home, self._choice = home, choice
        os.mkdir(f"{home}/memory")
        linux.attach_mount(self._memory, f"{home}/memory")
        os.close(self._memory)
        self.for_writes(bulky=False)

    def for_writes(self, bulky: bool) -> str:
        """The folder in which a run's writes land. Raises UnavailableError if none can take them."""
        on_disk = bulky or self._choice == "disk" or os.path.isabs(self._choice)
        if (on_disk or not self._memory_works) and self._disk_works:
            return _DISK
        if os.path.isabs(self._choice):
            raise UnavailableError(
                f"HERMETIC_SCRATCH names {self._choice}, which cannot take a run's writes. It must be a "
                "folder that you can write to, on an ordinary disk: not on overlayfs or NFS."
            )
        if self._memory_works:
            return _MEMORY
        raise UnavailableError(
            f"no file system here can take a run's writes. On Linux {os.uname().release} tmpfs cannot (that "
            "needs 6.6), and nor can the store, /var/tmp or /tmp, which may be on overlayfs or NFS. Set "
            "HERMETIC_SCRATCH to a folder on an ordinary disk; start a container with `-v /var/tmp`."
        )

    @cached_property
    def _memory_works(self) -> bool:
        return overlay.can_hold_writes(_MEMORY)

    @cached_property
    def _disk_works(self) -> bool:
        if os.path.isabs(self._choice):
            return self._use_spare(self._choice)
        # We write outside the store only if there is no other way.
        return _use_as_disk(self._home) or (
            not self._memory_works and any(map(self._use_spare, _SPARE_PLACES))
        )

    def _use_spare(self, place: str) -> bool:
        with suppress(OSError):
            self._spare = _new_spare(place)
            if _use_as_disk(f"{self._spare}/locked"):
                return True
        self.close()
        return False

    def close(self) -> None:
        if self._spare:
            scratch.remove(self._spare)
        self._spare = None


def _use_as_disk(folder: str) -> bool:
    os.symlink(folder, _DISK)
    if not (works := overlay.can_hold_writes(_DISK)):
        os.unlink(_DISK)
    return works


def _new_spare(place: str) -> str:
    """A private folder, locked while we live. One that is not locked was left by a worker that was killed."""
    for name in os.listdir(place):
        if name.startswith(_SPARE_PREFIX):
            with suppress(OSError):
                _remove_if_abandoned(f"{place}/{name}")
    folder = f"{place}/{_SPARE_PREFIX}{os.urandom(8).hex()}"
    os.mkdir(folder, 0o700)
    fcntl.flock(os.open(folder, os.O_RDONLY), fcntl.LOCK_EX)
    os.mkdir(f"{folder}/locked")  # only from now on does a free lock mean that it is abandoned
    return folder


def _remove_if_abandoned(folder: str) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_NOFOLLOW)
    try:
        if os.fstat(descriptor).st_uid == os.geteuid() and "locked" in os.listdir(descriptor):
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            scratch.remove(folder)
    finally:
        os.close(descriptor)
