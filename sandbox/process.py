"""Who is asking: facts about a process that is waiting for the file server."""

import os

_MKDIR_CALLS = {"x86_64": ("83", "258"), "aarch64": ("34",), "riscv64": ("34",)}.get(os.uname().machine, ())


def _read(pid: int, name: str) -> str:
    try:
        descriptor = os.open(f"/proc/{pid}/{name}", os.O_RDONLY)
        try:
            return os.fsdecode(os.read(descriptor, 4096))
        finally:
            os.close(descriptor)
    except OSError:
        return ""


def name_of(pid: int) -> str:
    return _read(pid, "comm").removesuffix("\n") or "?"


def is_making_folder(pid: int) -> bool:
    return _read(pid, "syscall").partition(" ")[0] in _MKDIR_CALLS


def minds_existing_folder(pid: int) -> bool | None:
    """Whether a process that is making a folder fails if it is there. None if we cannot tell."""
    if name_of(pid) != "mkdir":
        return None
    options = (word for word in _read(pid, "cmdline").split("\0") if word.startswith("-"))
    return not any(word.startswith("--p") if word.startswith("--") else "p" in word for word in options)
