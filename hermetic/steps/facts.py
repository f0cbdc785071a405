"""Facts: the answers that a run got from the disk, in a form that can be asked again.

A fact's key is a path, or one of the letters below and a path. Its value starts with a letter too.
"""

import os
import stat
import threading
import time
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from hashlib import sha256

from hermetic.probe import Probe, hasher
from hermetic.steps import names
from paths import Stamp, stamp

LISTING, TIME, LIBRARY = "L", "T", "C"  # a folder's names; a file's time; an entry in the loader's cache
EXAMINED = "X"  # the time of a file that was asked about and not opened, which may or may not have mattered
ORDER = "O"  # some of a folder's names, in the order in which the disk lists them
PROCESSOR, MACHINE = "Pthe processor", "Mthe machine"  # whole keys
SCRATCH = "S"  # a name that the run made and removed again. Whatever has it now would be in its way

ABSENT, FOLDER, EXISTS, LINK, SPECIAL = "", "d", "e", "l", "o"
READ, SEEN = "r", "f"  # a file's mode and digest: one that was opened, and one that was only looked at
REPLACED = "p"  # the same, of one that was asked about and then replaced unread
SIZED = "s"  # a file's mode and size
UNKNOWN = "?"  # it changed meanwhile, so this never holds

LOADER_CACHE = "/etc/ld.so.cache"
_COARSE_CLOCK = 5  # the one that the kernel stamps files with
_CHUNK = 1 << 18
_LARGE, _TOOLCHAINS = 4 << 20, ("/usr/bin/", "/usr/lib/", "/usr/lib64/", "/usr/libexec/")


def file_clock() -> int:
    return time.clock_gettime_ns(_COARSE_CLOCK)


def path_of(key: str) -> str:
    return key if key[0] == "/" else key[1:]


def listing(names: list[str]) -> str:
    return "\0".join(["n", *names])


def content(value: str) -> str:
    """The same for a file that was read and for one that was only seen."""
    return SEEN + value[1:] if value[:1] == READ else value


def start_of(path: str, size: int = 512) -> bytes:
    with suppress(OSError), open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as file:
        return file.read(size) or b""
    return b""


def is_compiled(path: str) -> bool:
    return start_of(path, 8).startswith(names.COMPILED)


def modified(path: str) -> int | None:
    """Its time, as make and ninja see it."""
    try:
        return os.stat(path).st_mtime_ns
    except OSError:
        return None


@cache
def _machine(key: str) -> str:
    from sandbox.processor import features

    rest = (*os.uname(), os.cpu_count(), os.geteuid(), os.getegid()) if key == MACHINE else ()
    return hasher(ascii((features(), *rest)).encode()).hexdigest()


class Facts:
    """Asks the disk afresh each time, since a build changes it. It remembers only digests and the host."""

    def __init__(self, probe: Probe, unlisted: str) -> None:
        self._probe = probe
        self._unlisted = unlisted
        self._hashing = defaultdict[str, threading.Lock](threading.Lock)
        self._held: set[tuple[str, str]] = set()
        self._broken: dict[str, list[str]] = {}

    def forget_host(self) -> None:
        """Call it when a command has run. A hit changes nothing outside the project."""
        self._held, self._broken = set(), {}

    def broken_in(self, name: str, host: Mapping[str, str]) -> list[str]:
        """As `broken`, for a named set of facts about the host. Such sets have much in common."""
        held, known = self._held, self._broken
        if name not in known:
            unchecked = dict(host.items() - held)
            broken = sorted(self.broken(unchecked))
            held.update(unchecked.items() - {(key, host[key]) for key in broken})
            known[name] = broken
        return known[name]

    def digest(self, path: str, version: Stamp) -> str:
        """UNKNOWN unless the file is still that version."""
        # Toolchains are huge and never stored, and most processors have instructions for SHA-256.
        is_toolchain = version[2] > _LARGE and path.startswith(_TOOLCHAINS)
        name = f"/.{path}" if is_toolchain else path  # which keeps it apart from the id of a blob
        if (known := self._probe.hashes.get(name)) and known[0] == version:
            return known[1]
        with self._hashing[path]:
            if (known := self._probe.hashes.get(name)) and known[0] == version:
                return known[1]
            began, digest = file_clock(), sha256() if is_toolchain else hasher()
            try:
                with open(
                    os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb", buffering=0
                ) as file:
                    while chunk := file.read(min(_CHUNK, version[2] + 1)):
                        digest.update(chunk)
                    if stamp(os.fstat(file.fileno())) != version:
                        return UNKNOWN
            except PermissionError:
                return hasher(repr(version).encode()).hexdigest()
            except OSError:
                return UNKNOWN
            self.remember(name, version, digest.hexdigest(), began)
            return digest.hexdigest()

    def remember(self, path: str, version: Stamp, digest: str, began: int | None = None) -> None:
        """A file that changed in the present tick of the clock can change again and keep its stamp."""
        tick = 0 if version[0] % 10**9 else 2 * 10**9  # some file systems keep whole seconds
        if version[0] + tick < (began or file_clock()):
            self._probe.keep_hash(path, version, digest)

    def of(self, path: str, mode: int, version: Stamp, link: str, how: str) -> str:
        """The fact about something that exists. `how` says what is to be known of a file."""
        if stat.S_ISDIR(mode):
            return FOLDER
        if stat.S_ISLNK(mode):
            return LINK + link
        if not stat.S_ISREG(mode):
            return SPECIAL
        if how == EXISTS:
            return EXISTS
        detail = str(version[2]) if how == SIZED else self.digest(path, version)
        return UNKNOWN if detail == UNKNOWN else f"{how}{stat.S_IMODE(mode):o}:{detail}"

    def now(self, key: str, like: str = SEEN) -> str:
        """The present value of a fact, in the form of the value `like`."""
        try:
            if key[0] != "/":
                return self._derived(key[0], key[1:], like)
            status = os.lstat(key)
            link = os.readlink(key) if stat.S_ISLNK(status.st_mode) else ""
        except (OSError, ValueError):
            return ABSENT
        how = like[0] if like[:1] in (READ, SEEN, REPLACED, SIZED) else EXISTS
        return self.of(key, status.st_mode, stamp(status), link, how)

    def _derived(self, kind: str, path: str, like: str) -> str:
        if kind == SCRATCH:
            return EXISTS if os.path.lexists(path) else ABSENT
        if kind in (TIME, EXAMINED):
            return str(os.lstat(path).st_mtime_ns)
        if kind + path in (PROCESSOR, MACHINE):
            return _machine(kind + path)
        if kind == ORDER:
            known = {name.rstrip("/") for name in like.split("\0")[1:]}
            return listing([name for name in os.listdir(path) if name in known])
        if kind == LIBRARY:
            from sandbox.rules import libraries

            return LINK + libraries.entry(libraries.load(os.stat(LOADER_CACHE)), path).target
        with os.scandir(path) as scan:
            shown = (entry for entry in scan if entry.path != self._unlisted)
            return listing(sorted(entry.name + "/" * entry.is_dir(follow_symlinks=False) for entry in shown))

    def broken(self, facts: Mapping[str, str]) -> Iterator[str]:
        """The keys of those that no longer hold."""
        return (key for key, value in facts.items() if value == UNKNOWN or self.now(key, value) != value)
