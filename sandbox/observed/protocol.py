"""The kernel's FUSE protocol, as far as the observed view needs it.

The sealed view uses pyfuse3, but this one must be indistinguishable from the disk. pyfuse3 cannot pass locks
on, so a step would not wait for a lock that an editor or a phony rule holds. It also ties an inode's number
to its node, and has no calls for holes. The protocol itself is only these few fixed records.
"""

from struct import Struct

ROOT = 1  # its node
LOOKUP = 1
MOST_BYTES = 1 << 20  # in one read or write

OPERATIONS = {
    1: "lookup",
    2: "forget",
    3: "getattr",
    4: "setattr",
    5: "readlink",
    6: "symlink",
    8: "mknod",
    9: "mkdir",
    10: "unlink",
    11: "rmdir",
    12: "rename",
    13: "link",
    14: "open",
    15: "read",
    16: "write",
    17: "statfs",
    18: "release",
    20: "fsync",
    21: "setxattr",
    22: "getxattr",
    23: "listxattr",
    24: "removexattr",
    26: "init",
    27: "opendir",
    28: "readdir",
    29: "releasedir",
    31: "getlk",
    32: "setlk",
    33: "setlkw",
    34: "access",
    35: "create",
    36: "interrupt",
    42: "batch_forget",
    43: "fallocate",
    45: "rename2",
    46: "lseek",
}

# What we ask of the kernel. Truncation, the umask, set-id bits and locks are all left to the real files.
_ASYNC_READ, _POSIX_LOCKS, _ATOMIC_TRUNCATE, _BIG_WRITES, _DONT_MASK = 1, 2, 8, 32, 64
_FLOCK, _AUTO_INVALIDATE, _PARALLEL_FOLDERS, _MAX_PAGES = 1 << 10, 1 << 12, 1 << 18, 1 << 22
_CACHE_LINKS, _KILL_PRIVILEGES = 1 << 23, 1 << 28
FEATURES = (
    _ASYNC_READ | _POSIX_LOCKS | _ATOMIC_TRUNCATE | _BIG_WRITES | _DONT_MASK | _FLOCK | _AUTO_INVALIDATE
) | (_PARALLEL_FOLDERS | _MAX_PAGES | _CACHE_LINKS | _KILL_PRIVILEGES)
FEATURES_WITHOUT_OPENS = (
    _ASYNC_READ | _BIG_WRITES | _DONT_MASK | _PARALLEL_FOLDERS | _MAX_PAGES | _CACHE_LINKS
)
MAJOR, MINOR = 7, 33

DIRECT_IO, KEEP_CACHE = 1, 2  # in the answer to an open
OPENED_TO_RUN = 0x20  # among an open's flags
SET_MODE, SET_UID, SET_GID, SET_SIZE, SET_ATIME, SET_MTIME, SET_BY_HANDLE, ATIME_NOW, MTIME_NOW = (
    1 << bit for bit in range(9)
)
IS_FLOCK = 1
LAST_BYTE = (1 << 63) - 1
INVALIDATE_INODE, INVALIDATE_ENTRY = 2, 3

REQUEST = Struct("=IIQQIII4x")  # length, operation, id, node, uid, gid, thread
REPLY = Struct("=IiQ")  # length, negative errno or kind of notice, id
_ATTRIBUTES = "3Q3q9I4x"  # inode, size, blocks, times, their nanoseconds, mode, links, owner, device, block
ENTRY = Struct(f"=4Q2I{_ATTRIBUTES}")  # node, generation, and how long the name and attributes hold
ATTRIBUTES = Struct(f"=QI4x{_ATTRIBUTES}")
INIT = Struct("=4I")  # major, minor, read-ahead, features
INIT_REPLY = Struct("=4I2H2IH34x")  # and queue limits, largest write, time granularity, pages
OPENED = Struct("=QI4x")  # handle, flags
SETATTR = Struct("=I4x2Q8x2q8x2I4xI4x2I4x")  # which, handle, size, two times, nanoseconds, mode, owner
TRANSFER = Struct("=2QI20x")  # handle, offset, size
FALLOCATE = Struct("=3QI4x")
LOCK = Struct("=4Q3I4x")  # handle, owner, first byte, last byte, type, process, flags
LOCK_REPLY = Struct("=2Q2I")
DIRECTORY_ENTRY = Struct("=2Q2I")  # inode, next offset, length of the name, type
STATFS = Struct("=5Q3I28x")
WORDS2, WORDS4, LONG, LONGS2 = Struct("=2I"), Struct("=4I"), Struct("=Q"), Struct("=2Q")
LONG_WORD, LONGS2_WORD = Struct("=QI4x"), Struct("=2QI4x")
INODE_NOTICE = Struct("=Q2q")
