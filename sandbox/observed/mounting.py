"""Makes the namespaces in which the view is mounted. The file server itself stays outside them.

They last while someone holds their descriptors or a process lives in a copy. When the last is gone, the
kernel ends the FUSE connection, and with it the server. So a helper that a step leaves keeps its files.
"""

import os
import socket
from typing import NamedTuple

from sandbox import linux

_BASE = "/tmp"  # any folder will do, since only the copy of the root in `real` is used afterwards
_SET_IDS = 1 << 6 | 1 << 7  # CAP_SETGID and CAP_SETUID
_EVERY_ID = range(0xFFFFFFFF)


class Mounted(NamedTuple):
    devices: list[int]  # /dev/fuse, for the runs' own subtrees and for the common ones
    doors: list[
        int
    ]  # for enter.c: the base folder, the mount namespace, and the user namespace if there is one
    ids: tuple[list[range], list[range]] | None  # the users and groups that exist there, unless all do


def mount() -> Mounted:
    """Raises OSError. Root needs no user namespace, and so keeps all its powers in a step."""
    try:
        return _mount(own_users=False)
    except OSError:
        return _mount(own_users=True)


def _mount(own_users: bool) -> Mounted:
    ours, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
    if (child := os.fork()) == 0:
        try:
            ours.close()
            if own_users:
                linux.unshare(linux.NEW_USER)
                theirs.send(b"0")
                theirs.recv(1)
            socket.send_fds(theirs, [b"0"], _make(own_users))
        except OSError as error:
            theirs.send(f"{error.errno} {error.filename}".encode())
        finally:
            os._exit(0)
    theirs.close()
    try:
        if own_users:
            _receive(ours)
            _map_ids(child)
        ids = (
            _ids(child if own_users else os.getpid(), "uid_map"),
            _ids(child if own_users else os.getpid(), "gid_map"),
        )
        if own_users:
            ours.send(b"!")
        received = _receive(ours)
    finally:
        ours.close()
        os.waitpid(child, 0)
    return Mounted(received[:2], received[2:], None if ids == ([_EVERY_ID], [_EVERY_ID]) else ids)


def _receive(connection: socket.socket) -> list[int]:
    text, descriptors, _, _ = socket.recv_fds(connection, 4096, 5)
    number, _, what = text.decode().partition(" ")
    if number != "0":
        raise OSError(int(number or 0), os.strerror(int(number or 0)), what)
    return descriptors


def _make(own_users: bool) -> list[int]:
    linux.unshare(linux.NEW_MOUNT)
    linux.mount("none", "/", flags=linux.RECURSIVE | linux.SLAVE)
    real, devices = (
        linux.copy_mounts("/"),
        {name: os.open("/dev/fuse", os.O_RDWR) for name in ("fuse", "common")},
    )
    linux.mount("tmpfs", _BASE, "tmpfs")
    os.chdir(_BASE)
    for name in ("real", "root", "scratch", *devices):
        os.mkdir(name)
    linux.attach_mount(real, "real")
    for name, device in devices.items():
        options = f"fd={device},rootmode=40000,user_id={os.geteuid()},group_id={os.getegid()},allow_other"
        linux.mount("hermetic-observed", name, "fuse", linux.NO_DEV, options)
    doors = [".", "/proc/self/ns/mnt", *["/proc/self/ns/user"] * own_users]
    return [*devices.values(), *(os.open(path, os.O_RDONLY) for path in doors)]


def _map_ids(child: int) -> None:
    """Each id stands for itself: all of them if we may set ids, and else our own alone."""
    with open("/proc/self/status") as status:
        may_set_ids = int(status.read().partition("CapEff:")[2].split()[0], 16) & _SET_IDS == _SET_IDS
    if not may_set_ids:
        _write(child, "setgroups", "deny")
    for name, own in (("uid_map", os.geteuid()), ("gid_map", os.getegid())):
        ranges = _ids(os.getpid(), name) if may_set_ids else [range(own, own + 1)]
        _write(child, name, "".join(f"{ids.start} {ids.start} {len(ids)}\n" for ids in ranges))


def _ids(pid: int, name: str) -> list[range]:
    with open(f"/proc/{pid}/{name}") as table:
        return [range(int(start), int(start) + int(count)) for start, _, count in map(str.split, table)]


def _write(pid: int, name: str, text: str) -> None:
    with open(f"/proc/{pid}/{name}", "wb", buffering=0) as file:
        file.write(text.encode())
