"""Who is asking: facts about a process that is waiting for the file server."""

import os

from sandbox.processor import NATIVE

# What a process is doing with a path.
DELETING, RENAMING, MAKING_FOLDER, INSPECTING, TESTING, UPDATING, USING = range(7)
LOOKING = (INSPECTING, TESTING)

# By system call number: the action, and which argument holds its flags.
_GENERIC = {
    35: (DELETING, 0),
    38: (RENAMING, 0),
    276: (RENAMING, 0),
    34: (MAKING_FOLDER, 0),
    56: (UPDATING, 2),
    48: (TESTING, 0),
    439: (TESTING, 0),
    78: (INSPECTING, 0),
    79: (TESTING, 3),
    291: (TESTING, 2),
}
_X86_64 = {
    **dict.fromkeys((84, 87, 263), (DELETING, 0)),
    **dict.fromkeys((82, 264, 316), (RENAMING, 0)),
    **dict.fromkeys((83, 258), (MAKING_FOLDER, 0)),
    **dict.fromkeys((4, 21, 269, 439), (TESTING, 0)),
    **dict.fromkeys((6, 89, 192, 195, 267), (INSPECTING, 0)),
    2: (UPDATING, 1),
    257: (UPDATING, 2),
    262: (TESTING, 3),
    332: (TESTING, 2),
}
_CALLS = {"x86_64": _X86_64, "aarch64": _GENERIC, "riscv64": _GENERIC}.get(os.uname().machine)
_NO_FOLLOW = 0x100
_AT_CWD = 0xFFFFFF9C
_PAGE = 4096
_TRIES = 1000


def _read(pid: int, name: str) -> str:
    try:
        descriptor = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)
        try:
            return os.fsdecode(b"".join(iter(lambda: os.read(descriptor, 1 << 16), b"")))
        finally:
            os.close(descriptor)
    except OSError:
        return ""


def name_of(pid: int) -> str:
    return _read(pid, "comm").removesuffix("\n") or "?"


def owner_of(thread: int) -> tuple[int, str]:
    """The number and the name of its process."""
    number = _read(thread, "status").partition("\nTgid:")[2].partition("\n")[0]
    pid = int(number or thread)
    return pid, name_of(pid)


def parent_of(thread: int) -> int:
    """0 if it has gone."""
    return int(_read(thread, "status").partition("\nPPid:")[2].partition("\n")[0] or 0)


def arguments(pid: int) -> list[str]:
    return _read(pid, "cmdline").split("\0")[:-1]


def compiles_for_native(pid: int) -> bool:
    words = arguments(pid)
    if "-quiet" in words:  # a part of gcc, whose driver may have had the flag from a response file
        words += _read(pid, "environ").partition("COLLECT_GCC_OPTIONS=")[2].partition("\0")[0].split("'")
    return any(map(NATIVE.match, words))


def are_one_process(thread: int, other: int) -> bool:
    return thread == other or os.access(f"/proc/{thread}/task/{other}", os.F_OK)


def has_ended(pid: int) -> bool:
    return not os.access(f"/proc/{pid}", os.F_OK)


def _system_call(pid: int) -> list[str]:
    """Its number and arguments, or nothing if they cannot be read."""
    for _ in range(_TRIES):
        words = _read(pid, "syscall").split()
        if words != ["running"]:
            return words if len(words) > 6 else []
        os.sched_yield()  # it has woken us before going to sleep itself
    return []


def action(pid: int) -> int:
    """INSPECTING asks about a name without following a link, as `ls -l` does. TESTING, if we cannot tell."""
    call = _system_call(pid)
    if not call or _CALLS is None:
        return TESTING
    doing, flags = _CALLS.get(int(call[0]), (USING, 0))
    if doing == UPDATING:  # an open that creates the file if need be, and otherwise keeps its bytes
        mode = int(call[1 + flags], 16) & (os.O_CREAT | os.O_TRUNC | os.O_EXCL)
        return UPDATING if mode == os.O_CREAT else USING
    return INSPECTING if flags and int(call[1 + flags], 16) & _NO_FOLLOW else doing


def _call_and_flags(pid: int) -> tuple[int, int]:
    """The action of its system call, and the flags if that is an open. USING, if we cannot tell."""
    call = _system_call(pid)
    doing, place = _CALLS.get(int(call[0]), (USING, 0)) if call and _CALLS else (USING, 0)
    return doing, int(call[1 + place], 16) if doing == UPDATING else 0


def only_probes(pid: int) -> bool:
    """Whether it asks about a path, or opens it without waiting, as bash does to see if it has a terminal."""
    doing, flags = _call_and_flags(pid)
    return doing in LOOKING or bool(flags & os.O_NONBLOCK)


def truncates(pid: int) -> bool:
    """Whether it is opening a file in order to replace all its bytes."""
    return bool(_call_and_flags(pid)[1] & os.O_TRUNC)


def path_asked_for(pid: int) -> str:
    """The path as the process wrote it, or "" if it cannot be read."""
    addresses = (int(word, 16) for word in _system_call(pid)[1:3])  # a folder's descriptor may come first
    address = next((each for each in addresses if each >= 1 << 16 and each & 0xFFFFFFFF != _AT_CWD), 0)
    text = b""
    try:
        with open(f"/proc/{pid}/mem", "rb", buffering=0) as memory:
            # Never past the page that ends it: the next may be a file's, which only we could serve.
            while b"\0" not in text and (
                piece := os.pread(memory.fileno(), _PAGE - address % _PAGE, address)
            ):
                text, address = text + piece, address + len(piece)
    except (OSError, OverflowError):
        return ""
    return os.fsdecode(text.partition(b"\0")[0])
