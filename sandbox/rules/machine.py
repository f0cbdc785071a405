"""What a run can still learn of the machine, and how a trace says that it rests on that."""

import os
from contextlib import suppress
from enum import StrEnum
from hashlib import blake2b

from paths import Disk
from sandbox import processor
from sandbox.rules.shown import Shown


class Trait(StrEnum):
    """A trace is keyed on one by a `stat` fact for this path, which no run can look up: /proc covers it."""

    KERNEL = "/proc/version"
    LISTING_ORDER = "/proc/mounts"  # of the files that the run has made, which is their file system's
    PROCESSOR = processor.CPUINFO
    MEMORY = "/proc/meminfo"
    BOOT = "/proc/sys/kernel/random/boot_id"


TRAITS = {trait.value: trait for trait in Trait}


def look(trait: Trait, disk: Disk, store: str) -> Shown:
    disk.lstat(trait.value)  # its stamp is new after a reboot, so a no-op build notices
    return Shown("trait", target=blake2b(ascii(_value(trait, store)).encode(), digest_size=16).hexdigest())


def _value(trait: Trait, store: str) -> object:
    if trait is Trait.PROCESSOR:
        return processor.features()
    if trait is Trait.LISTING_ORDER:  # ext4 lists by a hash with a seed for each disk
        return os.uname().release, os.statvfs(store).f_fsid, os.environ.get("HERMETIC_SCRATCH")
    line = b""
    with suppress(FileNotFoundError), open(trait, "rb") as file:
        line = file.readline()
    return (line, os.uname().release) if trait is Trait.KERNEL else line
