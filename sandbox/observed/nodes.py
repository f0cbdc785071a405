"""Names and their nodes: the half of the file system that answers lookups.

The kernel asks about a name only when it has no cached answer, and does not say which run a cached answer
served. So each run has a subtree of its own, with its own nodes for folders and links, and every run's first
look at a path reaches us. A file has one node for all runs. They then share its cached pages, so a compiler
is read once in a build, and two steps that map one file see each other's writes.

Outside the system's folders, the kernel may keep no answer about a file's name. Another step, a phony rule or
an editor can change it at any time, and the run must see that just as it would on the disk. The exception
is a name that a thread has missed three times, which stays missing for 50 ms.

A socket, FIFO or device cannot be served: the kernel would make a new one behind the name. So it is shown as
a link to the real one, below REAL, to every call but those that ask about the name itself.
"""

import errno
import itertools
import os
import stat
from zlib import crc32

from sandbox.fuse import process
from sandbox.observed import protocol
from sandbox.observed.journal import SPECIAL_FILE
from sandbox.observed.run import Run

REAL = "/.hermetic-real"
# enter.c mounts the real ones on these.
_MOUNT_POINTS = {"/proc", "/sys", *(f"/dev/{name}" for name in ("null", "zero", "full", "random", "urandom"))}
# The user databases, which many programs ask through a socket where another machine has a file.
_NAME_SERVICES = ("/run/nscd/", "/run/systemd/userdb/", "/var/lib/sss/pipes/")
_TERMINALS = ("/dev/tty", "/dev/pts/")

_SECOND = 10**9
_Lifetime = tuple[int, int]  # seconds and nanoseconds
_NEVER, _INSTANT, _AWHILE, _FOREVER = (0, 0), (0, 1_000_000), (1, 0), (10**9, 0)
_MISSING_AWHILE = protocol.ENTRY.pack(0, 0, 1, *[0] * 18)
_MISSING_FOREVER = protocol.ENTRY.pack(0, 0, _FOREVER[0], *[0] * 18)
_MISSING_BRIEFLY = protocol.ENTRY.pack(0, 0, 0, 0, 50_000_000, *[0] * 16)


class Node:
    __slots__ = ("cached", "descriptors", "id", "key", "link", "lookups", "path", "run")

    def __init__(self, number: int, run: Run | None, path: str, key: tuple[object, ...]) -> None:
        self.id = number
        self.run = run  # None for a file, which all runs share
        self.path = path
        self.key = key  # for a file, its device and inode
        self.lookups = 0  # that the kernel has not yet forgotten
        self.link = ""  # the text of the link that is shown in its place
        self.descriptors: list[int] = []  # open on it, and all that is left of it once it is removed
        self.cached: tuple[int, ...] = ()  # the stamp of the file whose pages the kernel has


class Nodes:
    def __init__(self, ids: tuple[list[range], list[range]] | None) -> None:
        """`ids` are the users and groups that a run's namespace has, if it lacks any."""
        self.by_id: dict[int, Node] = {}
        self.sockets: set[str] = set()  # that runs have bound, which exist only in this file system
        self._by_key: dict[tuple[object, ...], Node] = {}
        self._numbers = itertools.count(protocol.ROOT + 1)
        self._ids = ids
        self._own_ids = os.geteuid(), os.getegid()
        self._devices = {os.stat(".").st_dev: 0}  # numbered, to keep their inodes apart

    def lookup(self, parent: Node, name: str, thread: int) -> bytes:
        run = parent.run
        assert run
        path = f"{parent.path}/{name}"
        if path in _MOUNT_POINTS or path == REAL:
            return self.entry(run, path, os.stat("/" if path == REAL else path), _FOREVER)
        if run.real_places:
            if path in run.shown_places:
                run.journal.used_old_place = True
                return self.entry(run, path, os.lstat(path), _FOREVER, link=run.shown_places[path])
            path = run.real_places.get(path, path)
        try:
            status = None if path in run.settings.hidden else os.lstat(path)
        except FileNotFoundError:
            status = None
        run.looks(parent.path, path, status, thread)
        if run.is_common:
            return self.entry(run, path, status, _FOREVER) if status else _MISSING_FOREVER
        if status and path in run.crossings:
            # The first lookup is to mount it. The kernel must forget that, so that we see the first use.
            run.crossings[path] += 1
            return self.entry(run, path, status, _AWHILE, is_kept=run.crossings[path] > 1)
        steady = run.settings.on_the_side or run.is_system(path)
        if status is None:
            if steady:
                return _MISSING_AWHILE
            if run.keeps_asking(path):
                return _MISSING_BRIEFLY
            raise FileNotFoundError(errno.ENOENT, path)
        if status.st_mode >> 12 in (0o10, 0o04, 0o12):  # a file, a folder or a link
            return self.entry(run, path, status, _AWHILE if steady else _NEVER)
        return self._special(run, path, status, thread)

    def _special(self, run: Run, path: str, status: os.stat_result, thread: int) -> bytes:
        if path in run.own_fifos or (path in run.journal.changed and path in self.sockets):
            return self.entry(run, path, status)
        by_name = process.action(thread) in (process.INSPECTING, process.DELETING, process.RENAMING)
        is_probe = path.startswith(_TERMINALS) and process.only_probes(thread)
        if not (by_name or is_probe or path.startswith(_NAME_SERVICES)):
            run.journal.troubles.setdefault(SPECIAL_FILE, path)
        if run.settings.on_the_side:
            raise FileNotFoundError(errno.ENOENT, path)
        return self.entry(run, path, status, link="" if by_name or path in self.sockets else REAL + path)

    def entry(
        self,
        run: Run,
        path: str,
        status: os.stat_result,
        lasts: _Lifetime = _NEVER,
        link: str = "",
        is_kept: bool = True,
    ) -> bytes:
        """The answer that gives the kernel a node for `path`."""
        kind = stat.S_IFMT(status.st_mode)
        shared = kind in (stat.S_IFREG, stat.S_IFSOCK) and not (link or run.is_common or run.disguises(path))
        key: tuple[object, ...]
        if shared:
            key = (status.st_dev, status.st_ino, kind)
        elif kind == stat.S_IFDIR and not link:
            key = (run, path)
        else:  # the kernel keeps a link's text for as long as it has the node
            key = (run, path, kind, status.st_ctime_ns if kind == stat.S_IFLNK else link)
        node = self._by_key.get(key)
        if node is None:
            node = self._by_key[key] = Node(next(self._numbers), None if shared else run, path, key)
            node.link = link
            self.by_id[node.id] = node
        if shared:
            node.path = run.files[node.id] = path
        node.lookups += 1
        name = _NEVER if not is_kept else _FOREVER if kind == stat.S_IFDIR else lasts
        shown = lasts if lasts[0] else _INSTANT
        return protocol.ENTRY.pack(
            node.id, 0, name[0], shown[0], name[1], shown[1], *self._fields(node, status)
        )

    def attributes(self, node: Node, status: os.stat_result) -> bytes:
        is_common = node.run and node.run.is_common
        lasts = _FOREVER if is_common else _AWHILE if node.path.startswith("/usr/lib") else _INSTANT
        return protocol.ATTRIBUTES.pack(*lasts, *self._fields(node, status))

    def inode(self, device: int, number: int) -> int:
        """Real where the build runs, so that git finds its index up to date."""
        return number ^ self._devices.setdefault(device, len(self._devices)) << 52

    def _fields(self, node: Node, status: os.stat_result) -> tuple[int, ...]:
        mode, size, uid, gid = status.st_mode, status.st_size, status.st_uid, status.st_gid
        accessed, modified, changed = status.st_atime_ns, status.st_mtime_ns, status.st_ctime_ns
        inode = self.inode(status.st_dev, status.st_ino)
        if node.link:
            mode, size = stat.S_IFLNK | 0o777, len(os.fsencode(node.link))
        if node.run and node.run.disguises(node.path):
            disguise = node.run.settings.disguise
            if disguise.mirror_time:  # the order of any two files is reversed, and few ties are left
                tie_breaker = crc32(os.fsencode(node.path)) % 1000
                accessed = modified = changed = abs(disguise.mirror_time - modified) + tie_breaker
            inode += bool(disguise.moved)  # another checkout has other files
            if disguise.machine:  # the other user must be able to write wherever we can
                uid, gid = self._own_ids
        if self._ids:  # the kernel refuses to write in, or remove, what belongs to an id that it cannot map
            uid = uid if any(uid in ids for ids in self._ids[0]) else self._own_ids[0]
            gid = gid if any(gid in ids for ids in self._ids[1]) else self._own_ids[1]
        return (
            *(inode, size, status.st_blocks),
            *(accessed // _SECOND, modified // _SECOND, changed // _SECOND),
            *(accessed % _SECOND, modified % _SECOND, changed % _SECOND),
            *(mode, status.st_nlink, uid, gid, status.st_rdev & 0xFFFFFFFF, status.st_blksize),
        )

    def forget(self, number: int, lookups: int) -> None:
        if node := self.by_id.get(number):
            node.lookups -= lookups
            if node.lookups <= 0:
                del self.by_id[number]
                self._unkey(node)

    def removed_folder(self, run: Run, path: str) -> None:
        """The kernel takes the node for dead, so a new folder of that name needs another."""
        self._by_key.pop((run, path), None)

    def moved(self, run: Run, old: str, new: str, status: os.stat_result) -> None:
        """Follow a rename. `status` is that of what was moved."""
        if stat.S_ISREG(status.st_mode):
            if node := self._by_key.get((status.st_dev, status.st_ino, stat.S_IFREG)):
                node.path = run.files[node.id] = new
            return
        self.removed_folder(run, new)
        for node in list(self.by_id.values()):
            if node.run in (run, None) and (node.path == old or node.path.startswith(f"{old}/")):
                node.path = new + node.path[len(old) :]
                if node.run:
                    self._unkey(node)
                    node.key = (run, node.path, *node.key[2:])
                    self._by_key[node.key] = node
                else:
                    run.files[node.id] = node.path

    def _unkey(self, node: Node) -> None:
        if self._by_key.get(node.key) is node:
            del self._by_key[node.key]
