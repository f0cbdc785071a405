"""Names this machine's system and architecture, as profiles and build plans spell them."""

import os
from typing import NamedTuple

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
