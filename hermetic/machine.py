"""Names this machine's system and architecture, as profiles spell them, and counts its CPUs."""

import os
from contextlib import suppress
from typing import NamedTuple

from hermetic import folders_above

# What uname calls the architectures
MACHINES = {
    "x86_64": "amd64",
    "i686": "i386",
    "aarch64": "arm64",
    "armv6l": "arm",
    "armv7l": "arm",
    "armv8l": "arm",
    "loongarch64": "loong64",
}


class Platform(NamedTuple):
    os: str
    arch: str

    def __str__(self) -> str:
        return f"{self.os}/{self.arch}"


def this_machine() -> Platform:
    system = os.uname()
    return Platform(system.sysname.lower(), MACHINES.get(system.machine, system.machine))


def cpu_quota() -> int | None:
    """How many CPUs' worth of time our control group may use, if that is fewer than we can run on."""
    quotas = []
    with suppress(OSError), open("/proc/self/cgroup") as groups:
        for line in groups:
            _, controllers, group = line.rstrip("\n").split(":", 2)
            for folder in folders_above(group) if not controllers or "cpu" in controllers.split(",") else ():
                top = f"/sys/fs/cgroup/{controllers}{folder}"
                files = ("cpu.cfs_quota_us", "cpu.cfs_period_us") if controllers else ("cpu.max",)
                with suppress(OSError, ValueError):
                    quota, period = map(int, " ".join(_read(f"{top}/{name}") for name in files).split())
                    quotas += [-(-quota // period)] * (quota > 0)
    return min(quotas) if quotas and min(quotas) < len(os.sched_getaffinity(0)) else None


def _read(path: str) -> str:
    with open(path) as file:
        return file.read()
