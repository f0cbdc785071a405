"""Runs a command with copies in place of some folders, the rest of the machine read-only, and no network.

    python -m sandbox.swap SCRATCH FOLDER... -- CWD COMMAND...

The copy of each folder lies at its absolute path below SCRATCH/files. Its `.git` is the real one, read-only.
"""

import os
import signal
import sys

from sandbox import linux

_SHARED_MEMORY = "/dev/shm"


def _enter(scratch: str, folders: list[str]) -> None:
    user, group = os.geteuid(), os.getegid()
    linux.unshare(linux.NEW_USER | linux.NEW_MOUNT | linux.NEW_NETWORK | linux.NEW_IPC)
    for name, text in (
        ("setgroups", "deny"),
        ("uid_map", f"{user} {user} 1"),
        ("gid_map", f"{group} {group} 1"),
    ):
        with open(f"/proc/self/{name}", "w") as file:
            file.write(text)
    linux.mount("none", "/", flags=linux.RECURSIVE | linux.SLAVE)
    writable = {folder: linux.copy_mounts(f"{scratch}/files{folder}") for folder in folders}
    writable = {path: linux.copy_mounts(path) for path in ("/proc", scratch)} | writable
    linux.make_read_only("/")
    gits = [path for folder in folders if os.path.isdir(path := f"{folder}/.git")]
    read_only = {path: linux.copy_mounts(path) for path in gits}
    if os.path.isdir(_SHARED_MEMORY) and not any(path.startswith(_SHARED_MEMORY) for path in writable):
        linux.mount("tmpfs", _SHARED_MEMORY, "tmpfs")
    for path, mounts in (writable | read_only).items():
        os.makedirs(path, exist_ok=True)
        linux.attach_mount(mounts, path)
        os.close(mounts)


def main() -> None:
    end = sys.argv.index("--")
    (scratch, *folders), (cwd, *words) = sys.argv[1:end], sys.argv[end + 1 :]
    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # Python ignores them, and a command would inherit that
        signal.signal(number, signal.SIG_DFL)
    try:
        _enter(scratch, folders)
        os.chdir(cwd)
        os.execv(words[0], words)
    except OSError as error:
        sys.exit(f"cannot run in a copy: {error}")


if __name__ == "__main__":
    main()
