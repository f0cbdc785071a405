"""Folders that a run has written in, which may be nested to any depth and carry any mode."""

import errno
import os
import stat
from collections.abc import Iterator

from paths.disk import join


def walk(root: str) -> Iterator[tuple[str, os.stat_result]]:
    """All below `root`, each folder before what it holds, and opened up for its owner. Follows no link."""
    pending = [""]
    top = os.lstat(root)
    if top.st_mode & 0o7777 != 0o755 and top.st_uid == os.geteuid():  # else it is open to our group
        os.chmod(root, 0o755)
    while pending:
        folder = pending.pop()
        for name in os.listdir(join(root, folder)):
            path = join(folder, name)
            status = os.lstat(f"{root}/{path}")
            if stat.S_ISDIR(status.st_mode):
                if status.st_mode & 0o700 != 0o700:
                    os.chmod(f"{root}/{path}", stat.S_IMODE(status.st_mode) | 0o700)
                pending.append(path)
            yield path, status


def remove(path: str) -> None:
    """Remove whatever is there, as far as that can be done."""
    try:
        if not stat.S_ISDIR(os.lstat(path).st_mode):
            os.unlink(path)
            return
        for inner, status in reversed(list(walk(path))):
            (os.rmdir if stat.S_ISDIR(status.st_mode) else os.unlink)(f"{path}/{inner}")
        os.rmdir(path)
    except OSError as error:
        if error.errno == errno.ENAMETOOLONG:  # these two go a folder at a time
            import subprocess

            for command in (["/bin/chmod", "-fR", "u+rwx"], ["/bin/rm", "-rf"]):
                subprocess.run([*command, "--", path], stderr=subprocess.DEVNULL)


def make_folders(path: str, top: str) -> None:
    """Make `path`, which lies below `top`. A run may have left a link on the way, which must not lead out."""
    for name in filter(None, path[len(top) :].split("/")):
        top = f"{top}/{name}"
        if os.path.islink(top) or not os.path.isdir(top):
            remove(top)
            os.mkdir(top)


def move_file(source: str, destination: str, status: os.stat_result) -> None:
    try:
        os.rename(source, destination)
    except OSError:  # another file system
        copy_file(source, destination, status)


def copy_file(source: str, destination: str, status: os.stat_result) -> None:
    """The copy has the same mode, except that its owner can always read it."""
    if not status.st_mode & 0o400:
        os.chmod(source, status.st_mode | 0o400)
    import shutil  # it loads every compressor, and few runs get here

    shutil.copy(source, destination, follow_symlinks=False)
