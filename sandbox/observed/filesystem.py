"""Does each request on the real files, and tells the run that made it.

A method takes a node, the request's body and the asking thread. It returns the reply's body, or None if there
is none, and raises OSError with the real call's error. We keep the user's own rights, so the real file system
makes every check.
"""

import errno
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager

from paths import settle
from sandbox import linux
from sandbox.observed import protocol
from sandbox.observed.journal import MOVED_FOLDER, state_of
from sandbox.observed.locks import Locks
from sandbox.observed.nodes import REAL, Node, Nodes
from sandbox.observed.run import Run
from sandbox.observed.runs import Runs

_PASSED_FLAGS = os.O_ACCMODE | os.O_APPEND | os.O_TRUNC | os.O_EXCL | os.O_SYNC
_LOADER_CACHE = "/etc/ld.so.cache"
_EXCHANGE = 2  # among the flags of a rename


def _names(body: bytes) -> list[str]:
    return body.decode("utf-8", "surrogateescape").split("\0")


class FileSystem:
    """A file's handle is our descriptor of the real one."""

    FEATURES = protocol.FEATURES
    LEFT_TO_KERNEL: tuple[str, ...] = ()  # the requests that it refuses once and for all

    def __init__(self, nodes: Nodes, runs: Runs, locks: Locks) -> None:
        self.nodes = nodes
        self.runs = runs
        self.locks = locks
        self._unwritten: dict[int, tuple[Run, int]] = {}  # handles that may yet write, with their openers
        self._folders: dict[int, list[bytes]] = {}  # the entries of each open folder

    def _run_of(self, node: Node, thread: int) -> tuple[Run, str]:
        """Who is asking, and the path by which it knows the node."""
        if node.run:
            return node.run, node.path or "/"
        run = self.runs.of(thread)
        return run, run.files.get(node.id, node.path)

    def _place(self, node: Node, path: str) -> str | int:
        """The node's path, or a descriptor of it if the path names another file by now."""
        if node.run:
            return path
        for each in (path, node.path):
            try:
                status = os.lstat(each)
                if (status.st_dev, status.st_ino) == node.key[:2]:
                    return each
            except OSError:
                pass
        if node.descriptors:
            return node.descriptors[0]
        raise OSError(errno.ESTALE, path)  # the kernel then looks the path up again

    @contextmanager
    def _changing(self, run: Run, path: str, thread: int, updates: bool = False) -> Iterator[None]:
        digest = run.will_change(path, thread, updates)
        yield
        run.changes(path, updates, digest, self.runs.active.values())

    def _child(self, parent: Node, name: str) -> tuple[Run, str]:
        assert parent.run
        return parent.run, f"{parent.path}/{name}"

    def lookup(self, node: Node, body: bytes, thread: int) -> bytes:
        return self.nodes.lookup(node, body[:-1].decode("utf-8", "surrogateescape"), thread)

    def getattr(self, node: Node, body: bytes, thread: int) -> bytes:
        if node.descriptors:
            return self.nodes.attributes(node, os.fstat(node.descriptors[0]))
        status = os.lstat("/" if node.path in ("", REAL) else node.path)
        if node.run is None:
            same = (status.st_dev, status.st_ino, stat.S_IFMT(status.st_mode)) == node.key
        else:
            same = stat.S_IFMT(status.st_mode) == (node.key[2] if node.key[2:] else stat.S_IFDIR)
        if not same:
            raise OSError(errno.ESTALE, node.path)
        return self.nodes.attributes(node, status)

    def setattr(self, node: Node, body: bytes, thread: int) -> bytes:
        which, handle, size, *times, mode, uid, gid = protocol.SETATTR.unpack_from(body)
        run, path = self._run_of(node, thread)
        place = handle if which & protocol.SET_BY_HANDLE else self._place(node, path)
        follow = isinstance(place, int)
        with self._changing(run, path, thread, updates=not (which & protocol.SET_SIZE and size == 0)):
            if which & (protocol.SET_UID | protocol.SET_GID):
                owner = uid if which & protocol.SET_UID else -1, gid if which & protocol.SET_GID else -1
                os.chown(place, *owner, follow_symlinks=follow)
            if which & protocol.SET_MODE:
                os.chmod(place, stat.S_IMODE(mode))
            if which & protocol.SET_SIZE:
                os.truncate(place, size)
            if which & (protocol.SET_ATIME | protocol.SET_MTIME):
                accessed = _time(which, protocol.SET_ATIME, protocol.ATIME_NOW, times[0], times[2])
                modified = _time(which, protocol.SET_MTIME, protocol.MTIME_NOW, times[1], times[3])
                linux.set_times(place, accessed, modified)
                if which & protocol.SET_MTIME:
                    marked = run.journal.dated
                    (marked.discard if which & protocol.MTIME_NOW else marked.add)(path)
        return self.nodes.attributes(node, os.stat(place, follow_symlinks=follow))

    def access(self, node: Node, body: bytes, thread: int) -> bytes:
        mask = protocol.WORDS2.unpack_from(body)[0]
        if not os.access(node.path or "/", mask, effective_ids=True):
            os.lstat(node.path or "/")
            raise OSError(errno.EACCES, node.path)
        return b""

    def statfs(self, node: Node, body: bytes, thread: int) -> bytes:
        disk = os.statvfs(node.path or "/")
        counts = disk.f_blocks, disk.f_bfree, disk.f_bavail, disk.f_files, disk.f_ffree
        return protocol.STATFS.pack(*counts, disk.f_bsize, disk.f_namemax, disk.f_frsize)

    def readlink(self, node: Node, body: bytes, thread: int) -> bytes:
        return os.fsencode(node.link or os.readlink(node.path))

    # Making and removing names

    def mkdir(self, node: Node, body: bytes, thread: int) -> bytes:
        mode, umask = protocol.WORDS2.unpack_from(body)
        run, path = self._child(node, _names(body[8:])[0])
        os.umask(umask)
        with self._changing(run, path, thread, updates=True):
            os.mkdir(path, mode)
        run.own_folders.add(path)
        self.nodes.removed_folder(run, path)
        return self.nodes.entry(run, path, os.lstat(path))

    def mknod(self, node: Node, body: bytes, thread: int) -> bytes:
        mode, device, umask, _ = protocol.WORDS4.unpack_from(body)
        run, path = self._child(node, _names(body[16:])[0])
        os.umask(umask)
        with self._changing(run, path, thread, updates=True):
            os.mknod(path, mode, device)
        if stat.S_ISSOCK(mode):
            self.nodes.sockets.add(path)
        elif stat.S_ISFIFO(mode):
            run.own_fifos.add(path)
        return self.nodes.entry(run, path, os.lstat(path))

    def symlink(self, node: Node, body: bytes, thread: int) -> bytes:
        name, text, _ = _names(body)
        run, path = self._child(node, name)
        with self._changing(run, path, thread, updates=True):
            os.symlink(text, path)
        return self.nodes.entry(run, path, os.lstat(path))

    def link(self, node: Node, body: bytes, thread: int) -> bytes:
        source = self.nodes.by_id[protocol.LONG.unpack_from(body)[0]]
        run, path = self._child(node, _names(body[8:])[0])
        old = run.files.get(source.id, source.path)
        run.links(old, thread)
        with self._changing(run, path, thread, updates=True):
            os.link(old, path, follow_symlinks=False)
        return self.nodes.entry(run, path, os.lstat(path))

    def unlink(self, node: Node, body: bytes, thread: int) -> bytes:
        run, path = self._child(node, _names(body)[0])
        with self._changing(run, path, thread):
            os.unlink(path)
        self.nodes.sockets.discard(path)
        run.journal.dated.discard(path)
        return b""

    def rmdir(self, node: Node, body: bytes, thread: int) -> bytes:
        run, path = self._child(node, _names(body)[0])
        run.lists(path, [])  # it succeeds only if the folder holds nothing else
        with self._changing(run, path, thread, updates=True):
            os.rmdir(path)
        self.nodes.removed_folder(run, path)
        return b""

    def rename(self, node: Node, body: bytes, thread: int) -> bytes:
        return self.rename2(node, body[:8] + bytes(8) + body[8:], thread)

    def rename2(self, node: Node, body: bytes, thread: int) -> bytes:
        number, flags = protocol.LONG_WORD.unpack_from(body)
        old_name, new_name, _ = _names(body[16:])
        (run, old), (_, new) = self._child(node, old_name), self._child(self.nodes.by_id[number], new_name)
        status = os.lstat(old)
        other = os.lstat(new) if flags & _EXCHANGE else None
        run.reads(old, thread)
        with (
            self._changing(run, old, thread, True),
            self._changing(run, new, thread, bool(flags & _EXCHANGE)),
        ):
            linux.rename(old, new, flags)
        if other:
            run.journal.troubles.setdefault(MOVED_FOLDER, old)
            self.nodes.moved(run, new, aside := f"{new}\0", other)
            self.nodes.moved(run, old, new, status)
            self.nodes.moved(run, aside, old, other)
            return b""
        self.nodes.moved(run, old, new, status)
        if stat.S_ISDIR(status.st_mode):
            run.moves_folder(old, new)
        for marked in (run.journal.dated, run.own_fifos, self.nodes.sockets):
            (marked.add if old in marked else marked.discard)(new)
        if run.journal.found.get(old):  # it keeps the time that it had
            run.journal.dated.add(new)
        return b""

    # Files

    def create(self, node: Node, body: bytes, thread: int) -> bytes:
        flags, mode, umask, _ = protocol.WORDS4.unpack_from(body)
        run, path = self._child(node, _names(body[16:])[0])
        os.umask(umask)
        with self._changing(run, path, thread, updates=not flags & os.O_TRUNC):
            handle = os.open(path, flags & _PASSED_FLAGS | os.O_CREAT | os.O_NOFOLLOW | os.O_NONBLOCK, mode)
        run.opens(path, flags)
        status = os.fstat(handle)
        entry = self.nodes.entry(run, path, status)
        return entry + self._opened(
            self.nodes.by_id[protocol.LONG.unpack_from(entry)[0]], handle, flags, status
        )

    def open(self, node: Node, body: bytes, thread: int) -> bytes:
        flags = protocol.WORDS2.unpack_from(body)[0]
        run, path = self._run_of(node, thread)
        real_flags = flags & _PASSED_FLAGS & ~os.O_EXCL | os.O_NONBLOCK
        if flags & os.O_TRUNC:
            with self._changing(run, path, thread):
                handle = os.open(_as_path(self._place(node, path)), real_flags)
            return self._opened(node, handle, flags, os.fstat(handle))
        handle = os.open(_as_path(self._place(node, path)), real_flags)
        status, journal = os.fstat(handle), run.journal
        if path not in journal.changed:
            if not journal.found.get(path):  # another process has made it since the run found it missing
                journal.found[path] = state_of(path, status)._replace(stamp=(0, 0, 0, 0, 0))
            if flags & os.O_ACCMODE != os.O_WRONLY:
                settle(status)
                run.reads(path, thread)
            if flags & os.O_ACCMODE != os.O_RDONLY:
                self._unwritten[handle] = run, thread
                run.opens(path, flags)
        if flags & protocol.OPENED_TO_RUN:
            journal.programs.add(path)
        # A process has its parent's arguments while it opens a program, and its own once it loads libraries.
        if flags & protocol.OPENED_TO_RUN or path == _LOADER_CACHE:
            run.starts_program(thread)
        return self._opened(node, handle, flags, status)

    def _opened(self, node: Node, handle: int, flags: int, status: os.stat_result) -> bytes:
        """The kernel would write an append where it thinks that the file ends, so that bypasses its cache."""
        node.descriptors.append(handle)
        stamp = (status.st_ctime_ns, status.st_mtime_ns, status.st_size)
        direct = flags & os.O_APPEND or flags & os.O_ACCMODE == os.O_WRONLY
        caching = protocol.DIRECT_IO if direct else protocol.KEEP_CACHE * (node.cached == stamp)
        node.cached = stamp if flags & os.O_ACCMODE == os.O_RDONLY else ()
        return protocol.OPENED.pack(handle, caching)

    def _will_write(self, node: Node, handle: int) -> None:
        run, thread = self._unwritten.pop(handle)
        with self._changing(run, run.files.get(node.id, node.path), thread, updates=True):
            pass

    def read(self, node: Node, body: bytes, thread: int) -> bytes:
        handle, offset, size = protocol.TRANSFER.unpack_from(body)
        return os.pread(handle, size, offset)

    def write(self, node: Node, body: bytes, thread: int) -> bytes:
        handle, offset, _ = protocol.TRANSFER.unpack_from(body)
        if handle in self._unwritten:
            self._will_write(node, handle)
        return protocol.WORDS2.pack(os.pwrite(handle, memoryview(body)[protocol.TRANSFER.size :], offset), 0)

    def fallocate(self, node: Node, body: bytes, thread: int) -> bytes:
        handle, offset, length, mode = protocol.FALLOCATE.unpack_from(body)
        if handle in self._unwritten:
            self._will_write(node, handle)
        linux.allocate(handle, mode, offset, length)
        return b""

    def lseek(self, node: Node, body: bytes, thread: int) -> bytes:
        handle, offset, whence = protocol.LONGS2_WORD.unpack_from(body)
        return protocol.LONG.pack(os.lseek(handle, offset, whence))

    def fsync(self, node: Node, body: bytes, thread: int) -> bytes:
        os.fsync(protocol.LONG.unpack_from(body)[0])
        return b""

    def release(self, node: Node, body: bytes, thread: int) -> bytes:
        handle = protocol.LONG.unpack_from(body)[0]
        self._unwritten.pop(handle, None)
        self.locks.release(handle)
        node.descriptors.remove(handle)
        os.close(handle)
        return b""

    # Folders

    def opendir(self, node: Node, body: bytes, thread: int) -> bytes:
        handle = os.open(node.path or "/", os.O_RDONLY | os.O_DIRECTORY)
        return protocol.OPENED.pack(handle, 0)

    def readdir(self, node: Node, body: bytes, thread: int) -> bytes:
        handle, offset, room = protocol.TRANSFER.unpack_from(body)
        if offset == 0 or handle not in self._folders:
            self._folders[handle] = self._entries(node, handle)
        entries, end = self._folders[handle], offset
        while end < len(entries) and (room := room - len(entries[end])) >= 0:
            end += 1
        return b"".join(entries[offset:end])

    def _entries(self, node: Node, handle: int) -> list[bytes]:
        """In the disk's own order."""
        run, status = node.run, os.fstat(handle)
        assert run
        rows = [(name, os.stat(name, dir_fd=handle).st_ino, stat.S_IFDIR) for name in (".", "..")]
        with os.scandir(handle) as scan:
            for entry in scan:
                path = f"{node.path}/{entry.name}"
                if path != run.settings.unlisted and path not in run.settings.hidden:
                    rows.append((entry.name, entry.inode(), _kind(entry)))
        run.lists(node.path or "/", (name + "/" * (kind == stat.S_IFDIR) for name, _, kind in rows[2:]))
        if run.settings.disguise.reverses_listings:
            rows[2:] = reversed(rows[2:])
        entries = []
        for following, (name, inode, kind) in enumerate(rows, 1):
            text, number = os.fsencode(name), self.nodes.inode(status.st_dev, inode)
            head = protocol.DIRECTORY_ENTRY.pack(number, following, len(text), kind >> 12)
            entries.append(head + text + bytes(-len(text) % 8))
        return entries

    def releasedir(self, node: Node, body: bytes, thread: int) -> bytes:
        handle = protocol.LONG.unpack_from(body)[0]
        self._folders.pop(handle, None)
        os.close(handle)
        return b""

    # Extended attributes

    def getxattr(self, node: Node, body: bytes, thread: int) -> bytes:
        place = node.descriptors[0] if node.descriptors else node.path or "/"
        return _sized(os.getxattr(place, body[8:-1], follow_symlinks=isinstance(place, int)), body)

    def listxattr(self, node: Node, body: bytes, thread: int) -> bytes:
        place = node.descriptors[0] if node.descriptors else node.path or "/"
        names = os.listxattr(place, follow_symlinks=isinstance(place, int))
        return _sized(os.fsencode("".join(f"{name}\0" for name in names)), body)

    def setxattr(self, node: Node, body: bytes, thread: int) -> bytes:
        flags = protocol.WORDS2.unpack_from(body)[1]
        name, _, value = body[8:].partition(b"\0")
        run, path = self._run_of(node, thread)
        with self._changing(run, path, thread, updates=True):
            place = self._place(node, path)
            os.setxattr(place, name, value, flags, follow_symlinks=isinstance(place, int))
        return b""

    def removexattr(self, node: Node, body: bytes, thread: int) -> bytes:
        run, path = self._run_of(node, thread)
        with self._changing(run, path, thread, updates=True):
            place = self._place(node, path)
            os.removexattr(place, body[:-1], follow_symlinks=isinstance(place, int))
        return b""


def _as_path(place: str | int) -> str:
    return place if isinstance(place, str) else f"/proc/self/fd/{place}"


def _time(which: int, given: int, now: int, seconds: int, nanoseconds: int) -> tuple[int, int]:
    return (
        linux.TIME_NOW if which & now else (seconds, nanoseconds) if which & given else linux.TIME_UNCHANGED
    )


def _kind(entry: os.DirEntry[str]) -> int:
    if entry.is_symlink():
        return stat.S_IFLNK
    return stat.S_IFDIR if entry.is_dir() else stat.S_IFREG if entry.is_file() else 0


def _sized(value: bytes, request: bytes) -> bytes:
    """A request with no room asks how much is needed."""
    room = protocol.WORDS2.unpack_from(request)[0]
    if 0 < room < len(value):
        raise OSError(errno.ERANGE, "")
    return value if room else protocol.WORDS2.pack(len(value), 0)
