"""A lane's network namespace, which has only a loopback.

Making and unmaking one is slow, so the next run inherits it unless its counters have moved: a socket can
outlive its process only if a packet has passed. The same counters tell what a run tried and was refused.
"""

import fcntl
import os
import socket
import struct

from sandbox import linux
from sandbox.launcher.mounts import PROC

_SET_FLAGS, _UP = 0x8914, 1


class Network:
    def __init__(self) -> None:
        """Move this process to a new namespace."""
        linux.unshare(linux.NEW_NETWORK)
        with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
            fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))
        paths = (f"{PROC}/self/net/{name}" for name in ("snmp", "snmp6"))
        self._tables = [os.open(path, os.O_RDONLY) for path in paths if os.path.exists(path)]
        self._unused = self._read()

    def _read(self) -> list[bytes]:
        return [os.pread(table, 1 << 16, 0) for table in self._tables]

    def attempt(self) -> str | None:
        """What the namespace has refused, if anything. None if it is unused, and so can be used again."""
        tables = self._read()
        if tables == self._unused:
            return None
        for table in self._tables:
            os.close(table)
        before = _counters(*self._unused)
        moved = {name for name, count in _counters(*tables).items() if count != before.get(name)}
        if moved & {"UdpNoPorts", "Udp6NoPorts"}:  # with no resolv.conf, a resolver asks the loopback
            return "a name lookup"
        if moved & {"IpOutNoRoutes", "Ip6OutNoRoutes"}:
            return "a connection to another machine"
        # A run that has a server of its own may well be refused until that is up.
        if "TcpAttemptFails" in moved and "TcpPassiveOpens" not in moved:
            return "a connection to a server on this machine"
        return ""


def _counters(ipv4: bytes, ipv6: bytes = b"") -> dict[str, str]:
    """The first table has pairs of lines, names and then values. The second has a counter on each line."""
    counters = dict(map(str.split, ipv6.decode().splitlines()))
    lines = [line.split() for line in ipv4.decode().splitlines()]
    for (group, *names), (_, *values) in zip(lines[::2], lines[1::2], strict=False):
        counters |= {group.rstrip(":") + name: value for name, value in zip(names, values, strict=False)}
    return counters
