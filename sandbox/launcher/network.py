"""A lane's network namespace, which has only a loopback. Runs in the launcher, on the lane's thread.

Making and unmaking one costs more than all the other namespaces together. So the next run inherits it,
unless a packet has passed: only then can a socket have outlived its process.
"""

import fcntl
import socket
import struct

from sandbox import linux

_SET_FLAGS, _UP = 0x8914, 1


def enter_new() -> None:
    linux.unshare(linux.NEW_NETWORK)
    with socket.socket(socket.AF_INET, socket.SOCK_DGRAM) as control:
        fcntl.ioctl(control, _SET_FLAGS, struct.pack("16sH22x", b"lo", _UP))


def was_used() -> bool:
    with open("/proc/thread-self/net/dev", "rb", buffering=0) as table:
        counters = table.read(1 << 16).partition(b" lo:")[2].partition(b"\n")[0].split()
    return not counters or any(count != b"0" for count in counters)
