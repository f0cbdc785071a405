"""The system calls that Python 3.11 lacks, and those that are left out of conda's and uv's builds."""

import ctypes
import os
import struct

NEW_MOUNT, NEW_UTS, NEW_IPC = 0x20000, 0x4000000, 0x8000000
NEW_USER, NEW_PID, NEW_NETWORK = 0x10000000, 0x20000000, 0x40000000
READ_ONLY, NO_SUID, NO_DEV, NO_EXEC, REMOUNT, BIND, MOVE = 1, 2, 4, 8, 32, 4096, 8192
RECURSIVE, SLAVE = 1 << 14, 1 << 19
_DETACH = 2
_MOVE_MOUNT, _FSOPEN, _FSCONFIG, _FSMOUNT = 429, 430, 431, 432  # the same on every machine
_PIDFD_SEND_SIGNAL, _PIDFD_OPEN = 424, 434
_CLOSE_ON_EXEC, _SET_STRING, _CREATE, _EMPTY_PATH, _CURRENT_FOLDER = 1, 1, 6, 4, -100
_SCHED_SETATTR = {"x86_64": 314, "aarch64": 274, "riscv64": 274}
_NOT_FOR_CHILDREN, _SLICE_NS = 1, 300_000
_SET_PARENT_DEATH_SIGNAL, _SET_NAME, _SET_SECCOMP, _DROP_BOUNDING, _NO_NEW_PRIVILEGES = 1, 15, 22, 24, 38
_SIGKILL, _SECCOMP_FILTER = 9, 2
_OPEN_TREE, _CLONE_TREE, _NO_FOLLOW = 428, 0x8001, 0x100
_ACCESS, _MODIFY, _ANY_CHANGE = 1, 2, 0xFC6
_MOUNT_SETATTR, _ALL_BELOW = 442, 0x8000
_UNAME26, _ONLY_ASK = 0x20000, ctypes.c_ulong(0xFFFFFFFF)
TIME_NOW, TIME_UNCHANGED = (0, (1 << 30) - 1), (0, (1 << 30) - 2)

_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int, what: str) -> None:
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()), what)


def _prctl(option: int, first: int, second: int = 0) -> int:
    return int(_libc.prctl(option, *map(ctypes.c_ulong, (first, second, 0, 0))))


def unshare(flags: int) -> None:
    _check(_libc.unshare(flags), "unshare")


def set_namespace(descriptor: int) -> None:
    _check(_libc.setns(descriptor, 0), "setns")


def mount(source: str, target: str, kind: str = "", flags: int = 0, options: str = "") -> None:
    source_, target_, kind_, options_ = map(os.fsencode, (source, target, kind, options))
    _check(_libc.mount(source_, target_, kind_, ctypes.c_ulong(flags), options_), f"mount {kind or source}")


def bind(source: str, target: str) -> None:
    mount(source, target, flags=BIND | RECURSIVE)


def new_tmpfs(**options: str) -> int:
    """A descriptor of its top folder. It is not yet mounted anywhere."""
    _check(context := _libc.syscall(_FSOPEN, b"tmpfs", _CLOSE_ON_EXEC), "fsopen")
    try:
        for name, value in options.items():
            _check(_libc.syscall(_FSCONFIG, context, _SET_STRING, name.encode(), value.encode(), 0), name)
        _check(_libc.syscall(_FSCONFIG, context, _CREATE, None, None, 0), "mount tmpfs")
        _check(mounted := _libc.syscall(_FSMOUNT, context, _CLOSE_ON_EXEC, NO_SUID | NO_DEV), "mount tmpfs")
    finally:
        os.close(context)
    return int(mounted)


def attach_mount(mounted: int, target: str) -> None:
    _check(
        _libc.syscall(_MOVE_MOUNT, mounted, b"", _CURRENT_FOLDER, os.fsencode(target), _EMPTY_PATH), target
    )


def make_read_only(path: str) -> None:
    """The mount at `path`, and all below it."""
    attributes = struct.pack("4Q", READ_ONLY, 0, 0, 0)
    call = _MOUNT_SETATTR, _CURRENT_FOLDER, os.fsencode(path), _ALL_BELOW, attributes, len(attributes)
    _check(_libc.syscall(*call), "mount_setattr")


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


def toggle_old_release() -> None:
    """Have `uname` give this process and its children a release that starts with 2.6, or stop that."""
    _check(_libc.personality(_libc.personality(_ONLY_ASK) ^ _UNAME26), "personality")


def set_domain_name(name: bytes) -> None:
    _check(_libc.setdomainname(name, len(name)), "setdomainname")


def die_with_parent() -> None:
    _check(_prctl(_SET_PARENT_DEATH_SIGNAL, _SIGKILL), "prctl")


def set_process_name(name: str) -> None:
    text = ctypes.create_string_buffer(name.encode())
    _check(_prctl(_SET_NAME, ctypes.addressof(text)), "prctl")


def forbid_new_privileges() -> None:
    """No program that this process starts can get a capability. It keeps those that it has."""
    _check(_prctl(_NO_NEW_PRIVILEGES, 1), "prctl")
    capability = 0
    while _prctl(_DROP_BOUNDING, capability) == 0:  # until the kernel knows no more
        capability += 1


def filter_system_calls(program: list[tuple[int, int, int, int]]) -> None:
    """Install a seccomp filter, given as classic BPF instructions. Children inherit it."""
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *each) for each in program))
    header = ctypes.create_string_buffer(struct.pack("HP", len(program), ctypes.addressof(code)))
    _check(_prctl(_SET_SECCOMP, _SECCOMP_FILTER, ctypes.addressof(header)), "seccomp")


def copy_mounts(path: str) -> int:
    """A descriptor of a copy of all the mounts at and below `path`. It is not yet mounted anywhere."""
    _check(copy := _libc.syscall(_OPEN_TREE, _CURRENT_FOLDER, os.fsencode(path), _CLONE_TREE), "open_tree")
    return int(copy)


def act_as(uid: int, gid: int) -> None:
    """Use these ids for what this thread does to files."""
    _libc.setfsgid(gid)
    _libc.setfsuid(uid)


def rename(old: str, new: str, flags: int) -> None:
    _check(_libc.renameat2(_CURRENT_FOLDER, os.fsencode(old), _CURRENT_FOLDER, os.fsencode(new), flags), old)


def allocate(descriptor: int, mode: int, offset: int, length: int) -> None:
    _check(_libc.fallocate64(descriptor, mode, ctypes.c_int64(offset), ctypes.c_int64(length)), "fallocate")


def set_times(place: str | int, accessed: tuple[int, int], modified: tuple[int, int]) -> None:
    """Each time is seconds and nanoseconds, TIME_NOW or TIME_UNCHANGED. Follows no link."""
    times = struct.pack("4l", *accessed, *modified)
    if isinstance(place, int):
        _check(_libc.futimens(place, times), "futimens")
    else:
        _check(_libc.utimensat(_CURRENT_FOLDER, os.fsencode(place), times, _NO_FOLLOW), place)


def watch_reads(events: int | None, path: str) -> int:
    """An inotify descriptor, `events` or a new one, that becomes readable when anyone reads the file."""
    return _watch(events, path, _ACCESS)


def watch_writes(events: int | None, path: str) -> int:
    return _watch(events, path, _MODIFY)


def watch_changes(events: int | None, folder: str) -> int:
    """The same, for a change to the folder or to anything in it."""
    return _watch(events, folder, _ANY_CHANGE)


def _watch(events: int | None, path: str, mask: int) -> int:
    if events is None:
        _check(events := _libc.inotify_init1(os.O_NONBLOCK | os.O_CLOEXEC), "inotify")
    _check(_libc.inotify_add_watch(events, os.fsencode(path), mask), path)
    return int(events)


def memory_file(name: str) -> int:
    """A descriptor of a new file that has no path. Python's own call is missing from portable builds."""
    _check(descriptor := _libc.memfd_create(name.encode(), _CLOSE_ON_EXEC), "memfd_create")
    return int(descriptor)


def open_process(pid: int) -> int:
    """A descriptor that becomes readable when the process ends, and never stands for another."""
    _check(descriptor := _libc.syscall(_PIDFD_OPEN, pid, 0), "pidfd_open")
    return int(descriptor)


def kill_process(descriptor: int) -> None:
    _check(_libc.syscall(_PIDFD_SEND_SIGNAL, descriptor, _SIGKILL, None, 0), "pidfd_send_signal")
