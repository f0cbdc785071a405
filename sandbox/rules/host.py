"""What the sandbox shows of the host: the toolchain, a few fixed files, and nothing else."""

import os

from paths import FILE, FOLDER, LINK, Disk, Patterns, below, join, kind_of, stamp
from sandbox.rules import libraries, machine
from sandbox.rules.git import GIT
from sandbox.rules.layout import BIN, DEPS, HOME, HOSTNAME, OUT, UID, USER, WORKSPACE, Layout
from sandbox.rules.libraries import LOADER_CACHE
from sandbox.rules.shown import A_FOLDER, ABSENT, FIXED_FOLDER, UNDECLARED_HOST, Listing, Shown, as_on_disk
from sandbox.rules.toolchain import TOOLCHAIN

# The machine's own settings and state, which ordinary tools look for and do without. They are absent, and
# looking for them is no violation.
_SETTINGS_ETC = """
    localtime timezone resolv.conf host.conf gai.conf networks gitconfig gitattributes selinux apparmor*
    profile profile.d bash.bashrc bash_completion* inputrc environment shells zsh pip.conf npmrc xdg wgetrc
    curlrc ccache.conf xattr.conf mtab fstab login.defs default debuginfod gdb vim locale.conf sysconfig
    system-fips suid-debug dpkg/dpkg.cfg* dpkg/buildflags.conf apt
"""
_QUIET = Patterns(
    ["run", "sys", "var/run", "var/lock", "var/cache/fontconfig", ".dockerenv"]
    + [f"etc/{name}" for name in _SETTINGS_ETC.split()]
)


def _fixed_file(text: str, executable: bool = False) -> Shown:
    return Shown(FILE, None, len(text.encode()), executable, content=text.encode(), observed=False)


def _client() -> str:
    with open(f"{os.path.dirname(__file__)}/client.sh") as file:
        return file.read()


_FIXED = {
    **dict.fromkeys(("/", "/dev", "/proc", "/tmp", "/var", "/var/tmp", "/etc"), FIXED_FOLDER),
    **dict.fromkeys(("/hermetic", BIN, OUT, DEPS), FIXED_FOLDER),
    f"{BIN}/hermetic": _fixed_file(_client(), executable=True),
    "/etc/passwd": _fixed_file(f"root:x:0:0::/:/bin/sh\n{USER}:x:{UID}:{UID}::{HOME}:/bin/sh\n"),
    "/etc/group": _fixed_file(f"root:x:0:\n{USER}:x:{UID}:\n"),
    "/etc/hosts": _fixed_file(f"127.0.0.1 localhost {HOSTNAME}\n::1 localhost\n"),
    "/etc/nsswitch.conf": _fixed_file("passwd: files\ngroup: files\nhosts: files dns\n"),
}
# A run with the network finds its hosts as the machine does. Its output is pinned by hash, not by these.
_RESOLVER = ("/etc/hosts", "/etc/resolv.conf")
_BEHIND_LINKS = ("/usr/lib/", "/usr/bin/")  # on most systems /lib and /bin lead here
_SYSTEM_NAMES = ("usr", "lib", "bin", "etc", "var", "opt")  # tools look for much in these

TO_WORKSPACE = Shown(LINK, target=WORKSPACE, observed=False)  # keyed only for the runs that follow it


class HostView:
    """Any folder can be passed through, so that a report names the whole path of a hidden file."""

    def __init__(self, layout: Layout, disk: Disk, network: bool = False) -> None:
        self._disk = disk
        self._network = network
        self._toolchain = Patterns(TOOLCHAIN)
        self._added = Patterns(paths=(path[1:] for path in (*layout.host_paths, *layout.repository)))
        self._checkout = Patterns(paths=[layout.root[1:]])
        self._mount = Patterns(paths=[layout.mount[1:]])
        self._store = layout.store
        self._fixed = _FIXED | ({WORKSPACE: FIXED_FOLDER} if layout.mount == WORKSPACE else {})
        # Scripts in a virtual environment hold the checkout's own path, so that leads to the project too.
        self._moved_from = layout.root if layout.mount != layout.root else None
        self._above: list[str] = []  # the folders that `..` would have led to, nearest first
        folder = self._moved_from or "/"
        while (folder := os.path.dirname(folder)) != "/":
            if not self._above or not (folder in _FIXED or self._toolchain.matches(folder[1:])):
                self._above.append(folder)

    def _allows(self, name: str) -> bool:
        allowed = self._toolchain.matches(name) or self._added.matches(name)
        return allowed and not self._checkout.matches(name)

    def _leads_in(self, name: str) -> bool:
        return self._added.may_hold(name) or self._mount.may_hold(name)

    def _is_never_shown(self, path: str) -> bool:
        if path.startswith("/hermetic/") or below(path, self._store) is not None:
            return True
        name = path[1:]
        return _QUIET.matches(name) and not (self._leads_in(name) or self._checkout.may_hold(name))

    def look(self, path: str) -> Shown:
        if self._network and path in _RESOLVER and os.path.isfile(path):
            real, found = os.path.realpath(path), os.stat(path)
            return Shown(FILE, None, found.st_size, real=real, version=stamp(found), observed=False)
        if path in self._fixed:
            return self._fixed[path]
        if path in machine.TRAITS:
            return machine.look(machine.TRAITS[path], self._disk, self._store)
        if path.startswith(f"{LOADER_CACHE}/"):
            return libraries.entry(self.look(LOADER_CACHE), path[len(LOADER_CACHE) + 1 :])
        if self._is_never_shown(path):
            return ABSENT
        real, status = self._find(path)
        kind, name = kind_of(status), real[1:]
        if status is None or kind is None:
            return ABSENT
        if kind == FOLDER:
            return TO_WORKSPACE if real == self._moved_from else A_FOLDER
        if real == LOADER_CACHE and kind == FILE:
            return libraries.load(status)
        if self._allows(name) or (kind == LINK and self._leads_in(name) and not self._checkout.matches(name)):
            shown = as_on_disk(self._disk, real, status)
            # Python checks the bytecode that was installed with a module against the module's time.
            return shown._replace(mtime_ns=status.st_mtime_ns) if name.endswith(".py") else shown
        return Shown(None, UNDECLARED_HOST, real=real)

    def _find(self, path: str) -> tuple[str, os.stat_result | None]:
        """The host's path for a sandbox path, and its status.

        The parent of /workspace is the root, so `../x` and `../../x` both arrive as /x. Where the host has
        no such path, it stands for the one above the checkout.
        """
        status = self._disk.lstat(path)
        if status or not self._above:
            return path, status
        inner = path.removeprefix("/usr") if path.startswith(_BEHIND_LINKS) else path
        top = inner.split("/", 2)[1]
        for folder in self._above[: 1 if top.startswith(".") or top in _SYSTEM_NAMES else None]:
            if top != GIT and self._disk.lstat(f"{folder}/{top}"):
                real = folder + inner
                # The caller has resolved the links above `path`, but not those above `real`.
                if os.path.realpath(parent := os.path.dirname(real)) == parent:
                    status = None if self._is_never_shown(real) else self._disk.lstat(real)
                    if status:
                        return real, status
        return path, None

    def listing(self, folder: str) -> Listing:
        entries = {}
        real = self._find(folder)[0]
        if self.holds(real) and not folder.startswith("/hermetic"):
            for name, kind in self._disk.entries(real).items():
                path = join(real, name)
                listed = self.holds(path) if kind == FOLDER else self._allows(path[1:])
                if listed and not self._is_never_shown(path):
                    entries[name] = kind
        for path, shown in self._fixed.items():
            if shown.kind and path != "/" and os.path.dirname(path) == folder:
                entries[os.path.basename(path)] = shown.kind
        return Listing(entries, beside=real if real != folder and not self.holds(real) else "")

    def holds(self, folder: str) -> bool:
        name = folder[1:]
        if self._checkout.matches(name):
            return self._mount.matches(name)
        return self._toolchain.may_hold(name) or self._leads_in(name)
