"""The system calls that Python 3.11 lacks."""

import ctypes
import os
import signal
import struct

NEW_MOUNT, NEW_USER, NEW_PID, NEW_NETWORK = 0x20000, 0x10000000, 0x20000000, 0x40000000
READ_ONLY, NO_SUID, NO_DEV, NO_EXEC, REMOUNT, BIND = 1, 2, 4, 8, 32, 4096
_RECURSIVE, _SLAVE = 1 << 14, 1 << 19
_DETACH = 2
_SYSTEM_AND_NETWORK_ADMIN = 1 << 21 | 1 << 12  # capabilities
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274, "riscv64": 274}
_NOT_FOR_CHILDREN, _SLICE_NS = 1, 300_000
_SET_PARENT_DEATH_SIGNAL = 1

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int, what: str) -> None:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), what)


def unshare(flags: int) -> None:
    _check(_libc.unshare(flags), "unshare")


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    source_, target_, kind_, options_ = map(os.fsencode, (source, target, kind, options))
    _check(_libc.mount(source_, target_, kind_, ctypes.c_ulong(flags), options_), f"mount {kind or source}")


def bind(source: str, target: str) -> None:
    mount(source, target, flags=BIND | _RECURSIVE)


def unmount(target: str) -> None:
    _check(_libc.umount2(os.fsencode(target), _DETACH), target)


def sync_file_system(descriptor: int) -> None:
    _check(_libc.syncfs(descriptor), "syncfs")


def wake_promptly() -> None:
    """Ask for short time slices, so that we need not wait behind a compiler. Heeded from Linux 6.12."""
    if number := _SCHED_SETATTR.get(os.uname().machine):
        policy, nice = os.sched_getscheduler(0) & ~os.SCHED_RESET_ON_FORK, os.nice(0)
        attributes = struct.pack("IIQiIQQQ", 48, policy, _NOT_FOR_CHILDREN, nice, 0, _SLICE_NS, 0, 0)
        _libc.syscall(number, 0, attributes, 0)


def die_with_parent() -> None:
    _check(_libc.prctl(_SET_PARENT_DEATH_SIGNAL, ctypes.c_ulong(signal.SIGKILL), 0, 0, 0), "prctl")


def _is_administrator() -> bool:
    with open("/proc/self/status") as status:
        held = next(int(line.split()[1], 16) for line in status if line.startswith("CapEff:"))
    return held & _SYSTEM_AND_NETWORK_ADMIN == _SYSTEM_AND_NETWORK_ADMIN


def enter_private_mounts() -> None:
    """Give this process mounts of its own, which nobody else sees and which end with it."""
    if _is_administrator():  # root stays out of a user namespace, where it could not read others' files
        unshare(NEW_MOUNT)
    else:
        uid, gid = os.geteuid(), os.getegid()
        unshare(NEW_USER | NEW_MOUNT)
        maps = {"setgroups": "deny", "uid_map": f"{uid} {uid} 1", "gid_map": f"{gid} {gid} 1"}
        for name, text in maps.items():
            with open(f"/proc/self/{name}", "w") as file:
                file.write(text)
    mount("none", "/", flags=_RECURSIVE | _SLAVE)
