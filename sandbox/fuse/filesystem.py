"""The FUSE file system, which serves a numbered subtree for each observer. It runs in the file server.

We learn of an access only if the kernel asks us, and these habits of FUSE decide when it does:

- The kernel keeps each answer, a miss included, for the time that we give it. A path whose every use must be
  seen gets no time at all. Any other gets for ever, so only the first process to look it up is seen.
- It keeps attributes and pages by inode number. So no number is used twice, and each run has its own.
- pyfuse3 always answers a listing with READDIRPLUS, which carries each entry's attributes. An entry with no
  time to live gives away only its name and kind, and a closer look still comes to `lookup`.
- A read that waits for us holds its pages locked. Sending bytes unasked would then wait for that read, so it
  is safe only at a file's first open.
- ENOSYS is final: the kernel never sends that kind of request again.

What the overlay above this file system adds is explained in `sandbox.launcher.overlay`.
"""

import contextlib
import errno
import itertools
import os
import stat
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, NoReturn

import pyfuse3
from pyfuse3 import EntryAttributes, FileHandleT, FileInfo, FUSEError, InodeT, RequestContext

from paths import FILE, FOLDER, LINK, Stamp, below, join, settle, stamp
from sandbox.fuse.calls import ProtocolCall
from sandbox.fuse.observer import Observer
from sandbox.launcher.overlay import METACOPY, REDIRECT
from sandbox.rules.layout import BULK_BYTES, CALL, DEPS
from sandbox.rules.libraries import LOADER_CACHE
from sandbox.rules.shown import FIXED_FOLDER, Shown

_FOREVER = 10**9
_SMALL = 128 << 10
_TYPES = {FILE: stat.S_IFREG, FOLDER: stat.S_IFDIR, LINK: stat.S_IFLNK}
_UID, _GID = os.geteuid(), os.getegid()


class Subtree(NamedTuple):
    observer: Observer
    new_call: Callable[[int], ProtocolCall] | None
    nodes: dict[str, "Node"]


class Node:
    __slots__ = ("inode", "path", "shown", "subtree", "was_opened")

    def __init__(self, inode: int, subtree: Subtree, path: str) -> None:
        self.inode = inode
        self.subtree = subtree
        self.path = path
        self.shown: Shown | None = None  # None while it has only been listed
        self.was_opened = False


@dataclass(slots=True)
class OpenFolder:
    node: Node
    pid: int
    entries: list[tuple[str, str]] | None = None


@dataclass(slots=True)
class OpenFile:
    node: Node
    shown: Shown
    descriptor: int  # -1 for a file that exists only in the sandbox
    version: Stamp
    unnoted: int | None = None  # the opener's pid, until the run is known to want the bytes

    def note_use(self) -> None:
        if self.unnoted is not None:
            self.node.subtree.observer.use(self.node.path, self.shown, self.unnoted, self.version)
            self.unnoted = None


def _attributes(inode: int, shown: Shown, timeout: int) -> EntryAttributes:
    attributes = EntryAttributes()
    attributes.st_ino = InodeT(inode)
    attributes.entry_timeout = attributes.attr_timeout = timeout
    if shown.kind:
        attributes.st_mode = pyfuse3.ModeT(_TYPES[shown.kind] | shown.mode)
        attributes.st_size = size = shown.size or len(os.fsencode(shown.target))
        attributes.st_blocks = (size + 511) // 512
        attributes.st_blksize = 4096
        attributes.st_uid, attributes.st_gid = _UID, _GID
        attributes.st_mtime_ns = attributes.st_ctime_ns = attributes.st_atime_ns = shown.mtime_ns
    return attributes


class FileSystem(pyfuse3.Operations):
    """Answers the kernel's requests from the observer of the subtree that each is about."""

    supports_dot_lookup = False

    def __init__(self, data_layer: str | None) -> None:
        super().__init__()
        self._data_layer = data_layer
        self._numbers = itertools.count(pyfuse3.ROOT_INODE + 1)
        self._subtrees: dict[str, Subtree] = {}
        self._nodes: dict[int, Node] = {}
        self._files: dict[int, OpenFile | ProtocolCall] = {}
        self._folders: dict[int, OpenFolder] = {}

    def add(
        self, name: str, observer: Observer, new_call: Callable[[int], ProtocolCall] | None = None
    ) -> None:
        self._subtrees[name] = subtree = Subtree(observer, new_call, {})
        self._node_at(subtree, "/").shown = FIXED_FOLDER

    def remove(self, name: str) -> None:
        nodes = self._subtrees.pop(name).nodes
        for node in nodes.values():
            del self._nodes[node.inode]
        nodes.clear()

    def _node_at(self, subtree: Subtree, path: str) -> Node:
        node = subtree.nodes.get(path)
        if node is None:
            node = subtree.nodes[path] = Node(next(self._numbers), subtree, path)
            self._nodes[node.inode] = node
        return node

    def _node(self, inode: int) -> Node:
        if inode not in self._nodes:
            raise FUSEError(errno.ENOENT)
        return self._nodes[inode]

    def _shown(self, node: Node) -> Shown:
        try:
            return node.shown or node.subtree.observer.look(node.path)
        except OSError as error:
            self._fail(node.subtree, node.path, error)

    def _fail(self, subtree: Subtree, path: str, error: OSError) -> NoReturn:
        subtree.observer.fault(path, error)
        raise FUSEError(errno.EIO)

    async def lookup(self, parent_inode: InodeT, name: bytes, ctx: RequestContext) -> EntryAttributes:
        if parent_inode == pyfuse3.ROOT_INODE:
            if (subtree := self._subtrees.get(os.fsdecode(name))) is None:
                raise FUSEError(errno.ENOENT)
            return _attributes(subtree.nodes["/"].inode, FIXED_FOLDER, _FOREVER)
        parent = self._node(parent_inode)
        subtree, path = parent.subtree, join(parent.path, os.fsdecode(name))
        try:
            shown = subtree.observer.lookup(path, ctx.pid)
        except OSError as error:
            self._fail(subtree, path, error)
        if shown.kind is None:
            # A run may yet be granted the path. A host view never is, and there the kernel caches the miss.
            if shown.verdict or subtree.new_call:
                raise FUSEError(errno.ENOENT)
            return _attributes(0, shown, _FOREVER)
        node = self._node_at(subtree, path)
        node.shown = shown
        return _attributes(node.inode, shown, 0 if subtree.observer.watches(shown) else _FOREVER)

    async def getattr(self, inode: InodeT, ctx: RequestContext) -> EntryAttributes:
        shown = FIXED_FOLDER if inode == pyfuse3.ROOT_INODE else self._shown(self._node(inode))
        return _attributes(inode, shown, _FOREVER)

    async def getxattr(self, inode: InodeT, name: bytes, ctx: RequestContext) -> bytes:
        """Sends the overlay to the data layer for a large input. That counts as reading it."""
        if self._data_layer is None:
            raise FUSEError(errno.ENOSYS)
        node = self._nodes.get(inode)
        if node and (shown := node.shown) and shown.size >= BULK_BYTES and name in (METACOPY, REDIRECT):
            inside = node.subtree.new_call and shown.observed and below(shown.real, self._data_layer)
            if inside and not shown.verdict:
                file = self._open_real(node, shown)
                os.close(file.descriptor)
                node.subtree.observer.use(node.path, shown, ctx.pid, file.version)
                return b"" if name == METACOPY else os.fsencode(f"/{inside}")
        raise FUSEError(errno.ENODATA)

    async def listxattr(self, inode: InodeT, ctx: RequestContext) -> Sequence[pyfuse3.XAttrNameT]:
        return ()

    async def readlink(self, inode: InodeT, ctx: RequestContext) -> bytes:
        node = self._node(inode)
        shown = self._shown(node)
        node.subtree.observer.use(node.path, shown, ctx.pid)
        return os.fsencode(shown.target)

    async def open(self, inode: InodeT, flags: int, ctx: RequestContext) -> FileInfo:
        node = self._node(inode)
        handle = FileHandleT(next(self._numbers))
        if node.path == CALL and node.subtree.new_call:
            self._files[handle] = node.subtree.new_call(ctx.pid)
            return FileInfo(handle, direct_io=True, keep_cache=False)
        if node.path == LOADER_CACHE:
            node.subtree.observer.starts_program(ctx.pid)
        shown = self._shown(node)
        file = OpenFile(node, shown, -1, ()) if shown.content is not None else self._open_real(node, shown)
        file.unnoted = ctx.pid
        # Without this flag the open is the overlay's own, and counts from its first read.
        # Dependencies have no overlay.
        if flags & os.O_NOATIME or node.path.startswith(f"{DEPS}/"):
            file.note_use()
            # Sending the bytes now saves a request.
            if not node.was_opened and file.descriptor >= 0 and 0 < shown.size <= _SMALL:
                data = self._read(file, 0, shown.size)
                with contextlib.suppress(OSError):
                    pyfuse3.notify_store(inode, 0, data)
        node.was_opened = True
        self._files[handle] = file
        return FileInfo(handle, keep_cache=True)

    def _open_real(self, node: Node, shown: Shown) -> OpenFile:
        try:
            descriptor = os.open(shown.real, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
        except FileNotFoundError:
            node.subtree.observer.changed(shown.real)
            raise FUSEError(errno.ESTALE) from None
        except OSError as error:
            self._fail(node.subtree, node.path, error)
        status = os.fstat(descriptor)
        if shown.version and shown.observed:
            settle(status)
        node.subtree.observer.check_version(shown, shown.version, stamp(status))
        return OpenFile(node, shown, descriptor, stamp(status))

    async def read(self, fh: FileHandleT, off: int, size: int) -> bytes:
        file = self._files[fh]
        if isinstance(file, ProtocolCall):
            return await file.read(off, size)
        file.note_use()
        if file.shown.content is not None:
            return file.shown.content[off : off + size]
        return self._read(file, off, size)

    def _read(self, file: OpenFile, offset: int, size: int) -> bytes:
        observer = file.node.subtree.observer
        try:
            data = os.pread(file.descriptor, size, offset)
            observer.check_version(file.shown, file.version, stamp(os.fstat(file.descriptor)))
        except OSError as error:
            self._fail(file.node.subtree, file.node.path, error)
        observer.served(file.shown, offset, data)
        return data

    async def release(self, fh: FileHandleT) -> None:
        file = self._files.pop(fh)
        if isinstance(file, OpenFile) and file.descriptor >= 0:
            os.close(file.descriptor)

    async def opendir(self, inode: InodeT, ctx: RequestContext) -> FileHandleT:
        handle = FileHandleT(next(self._numbers))
        self._folders[handle] = OpenFolder(self._node(inode), ctx.pid)
        return handle

    async def readdir(self, fh: FileHandleT, start_id: int, token: pyfuse3.ReaddirToken) -> None:
        opened = self._folders[fh]
        folder = opened.node
        if opened.entries is None:  # opening a folder is not yet listing it
            try:
                opened.entries = sorted(
                    folder.subtree.observer.listing(folder.path, opened.pid).entries.items()
                )
            except OSError as error:
                self._fail(folder.subtree, folder.path, error)
        entries = opened.entries
        for index in range(start_id, len(entries) + 2):
            if index < 2:
                name, attributes = "." * (index + 1), _attributes(folder.inode, FIXED_FOLDER, 0)
            else:
                name, kind = entries[index - 2]
                node = self._node_at(folder.subtree, join(folder.path, name))
                known = node.shown and not folder.subtree.observer.watches(node.shown)
                attributes = _attributes(node.inode, node.shown or Shown(kind), _FOREVER if known else 0)
            if not pyfuse3.readdir_reply(token, os.fsencode(name), attributes, index + 1):
                return

    async def releasedir(self, fh: FileHandleT) -> None:
        del self._folders[fh]

    async def forget(self, inode_list: Sequence[tuple[InodeT, int]]) -> None:
        """Nothing to do: nodes last as long as their subtree."""

    async def statfs(self, ctx: RequestContext) -> pyfuse3.StatvfsData:
        figures = pyfuse3.StatvfsData()
        figures.f_bsize = figures.f_frsize = 4096
        figures.f_namemax = 255
        return figures
