"""The worker's user namespace, in which whoever started the build is the recipe's user.

The worker and its lanes have every capability there. A command loses them at exec, as its user is not root.
"""

import errno
import os
from contextlib import suppress

from sandbox import linux
from sandbox.rules.layout import UID

_SET_IDS = 1 << 6 | 1 << 7  # CAP_SETGID and CAP_SETUID

# For each machine: its audit number, add_key, getgroups, and each chown call with its owner argument's place.
_GENERIC = (217, 158, {54: 2, 55: 1})
_CALLS = {
    "x86_64": (0xC000003E, 248, 115, {92: 1, 93: 1, 94: 1, 260: 2}),
    "aarch64": (0xC00000B7, *_GENERIC),
    "riscv64": (0xC00000F3, *_GENERIC),
}
_LOAD, _IF_EQUAL, _RETURN = 0x20, 0x15, 0x06
_NUMBER, _MACHINE, _ARGUMENTS = 0, 4, 16  # offsets in struct seccomp_data
_ALLOW, _FAIL = 0x7FFF0000, 0x50000
_UNCHANGED = 0xFFFFFFFF


def enter() -> None:
    """Enter it, with mounts that nobody else sees and that end with this process."""
    own = {"uid_map": os.geteuid(), "gid_map": os.getegid()}
    if _may_set_ids():
        _enter_with_every_id(own)
    else:
        linux.unshare(linux.NEW_USER)
    for name, number in own.items():
        if not _read(f"/proc/self/{name}"):
            _write("/proc/self/setgroups", "deny")
            _write(f"/proc/self/{name}", f"{UID} {number} 1")
    linux.unshare(linux.NEW_MOUNT)
    linux.mount("none", "/", flags=linux.RECURSIVE | linux.SLAVE)


def _may_set_ids() -> bool:
    held = int(_read("/proc/self/status").partition("CapEff:")[2].split()[0], 16)
    return held & _SET_IDS == _SET_IDS


def _enter_with_every_id(own: dict[str, int]) -> None:
    """A capability covers only files whose owner is mapped, so this lets root serve another user's checkout.

    Only a process outside the namespace may write such maps.
    """
    pid = os.readlink("/proc/self")
    wait, release = os.pipe()
    if (helper := os.fork()) == 0:
        os.close(release)
        with suppress(OSError):  # `enter` then maps our own ids alone
            os.read(wait, 1)
            for name, number in own.items():
                _write(f"/proc/{pid}/{name}", _swapping(number, _read(f"/proc/self/{name}")))
        os._exit(0)
    try:
        linux.unshare(linux.NEW_USER)
    finally:
        os.close(wait)
        os.close(release)
        os.waitpid(helper, 0)


def _swapping(own: int, outer_map: str) -> str:
    """A map of every id that exists outside to itself, except that `own` and the recipe's change places."""
    lines, swap = [], {UID: own, own: UID}
    for line in outer_map.splitlines():
        start, _, count = map(int, line.split())
        end = start + count
        for number in sorted(number for number in swap if start <= number < end):
            lines += [(start, start, number - start), (swap[number], number, 1)]
            start = number + 1
        lines.append((start, start, end - start))
    return "".join(f"{inside} {outside} {count}\n" for inside, outside, count in lines if count)


def restrict_commands() -> None:
    """Make what this process starts an ordinary user's, as far as it can tell.

    The kernel answers a chown to an unmapped id with EINVAL, where fakeroot and others expect EPERM.
    The user's keyring would carry keys from one run to another, so none can be added. And the user's other
    groups cannot be dropped, so they are left unsaid.
    """
    linux.forbid_new_privileges()
    if os.uname().machine not in _CALLS:
        return
    machine, add_key, getgroups, chowns = _CALLS[os.uname().machine]
    allow = (_RETURN, 0, 0, _ALLOW)
    program = [(_LOAD, 0, 0, _MACHINE), (_IF_EQUAL, 1, 0, machine), allow, (_LOAD, 0, 0, _NUMBER)]
    program += [(_IF_EQUAL, 0, 1, add_key), (_RETURN, 0, 0, _FAIL | errno.ENOSYS)]
    program += [(_IF_EQUAL, 0, 1, getgroups), (_RETURN, 0, 0, _FAIL | 0)]  # the call gives 0
    if _read("/proc/self/uid_map").split()[2:] == ["1"]:
        for number, owner in chowns.items():
            checks = [*_own_id_only(owner), *_own_id_only(owner + 1), allow]
            program += [(_IF_EQUAL, 0, len(checks), number), *checks]
    linux.filter_system_calls([*program, allow])


def _own_id_only(argument: int) -> list[tuple[int, int, int, int]]:
    return [
        (_LOAD, 0, 0, _ARGUMENTS + 8 * argument),
        (_IF_EQUAL, 2, 0, UID),
        (_IF_EQUAL, 1, 0, _UNCHANGED),
        (_RETURN, 0, 0, _FAIL | errno.EPERM),
    ]


def _read(path: str) -> str:
    with open(path, "rb") as file:
        return os.fsdecode(file.read())


def _write(path: str, text: str) -> None:
    with open(path, "wb", buffering=0) as file:
        file.write(text.encode())
