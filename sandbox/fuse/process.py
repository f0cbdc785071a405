"""Who is asking: facts about a process that is waiting for the file server."""

import os

_MKDIR_CALLS = {"x86_64": ("83", "258"), "aarch64": ("34",), "riscv64": ("34",)}.get(os.uname().machine, ())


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


def arguments(pid: int) -> list[str]:
    return _read(pid, "cmdline").split("\0")[:-1]


def is_making_folder(pid: int) -> bool:
    return _read(pid, "syscall").partition(" ")[0] in _MKDIR_CALLS


def minds_existing_folder(pid: int) -> bool | None:
    """Whether a process that is making a folder fails if it is there. None if we cannot tell."""
    if name_of(pid) != "mkdir":
        return None
    options = (word for word in arguments(pid) if word.startswith("-"))
    return not any(word.startswith("--p") if word.startswith("--") else "p" in word for word in options)
