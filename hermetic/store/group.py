"""A store that several users write. Its top folder says who they are, whatever each one's umask."""

import os
import stat
from contextlib import suppress


class Group:
    def __init__(self, root: str) -> None:
        self._bits = self._id = 0
        with suppress(OSError):
            status = os.stat(root)
            # Under umask 002 one's own group may write to any folder, so that alone means nothing.
            is_meant = status.st_mode & (stat.S_ISGID | stat.S_IWOTH) or status.st_gid != os.getegid()
            if status.st_mode & stat.S_IWGRP and is_meant:
                self._bits, self._id = status.st_mode & (stat.S_ISGID | 0o077), status.st_gid

    def __bool__(self) -> bool:
        return bool(self._bits)

    def share(self, path: str, is_output: bool = False) -> None:
        """Let the others read a file, or change a folder. An output keeps who may read it."""
        if not self:
            return
        with suppress(OSError):  # it is another's, who has seen to it
            status = os.lstat(path)
            if stat.S_ISLNK(status.st_mode) or (is_output and not status.st_mode & stat.S_IRGRP):
                return
            bits = self._bits if stat.S_ISDIR(status.st_mode) else 0 if is_output else self._bits & 0o044
            if bits & ~status.st_mode:
                os.chmod(path, stat.S_IMODE(status.st_mode) | bits)
            if status.st_gid != self._id:
                os.chown(path, -1, self._id)

    def share_all(self, folder: str) -> None:
        """So that any member can evict these outputs."""
        for parent, _, files in os.walk(folder) if self else ():
            for path in (parent, *(f"{parent}/{name}" for name in files)):
                self.share(path, is_output=True)

    def make_folders(self, path: str) -> None:
        if not os.path.isdir(path):
            self.make_folders(os.path.dirname(path))
            os.makedirs(path, exist_ok=True)
            self.share(path)
