"""Other machines, simulated in a mount namespace of the test's own. Nothing outside it changes."""

import os
import shlex
import subprocess
import sys
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tests.engine.caching.projects import folder_in
from tests.workspace import HERMETIC, REPOSITORY, Workspace

IS_ROOT = os.geteuid() == 0
NOBODY = 65534


class Machine(Workspace):
    """A workspace whose commands run in the namespace. `home` is a scratch folder that holds it."""

    def __init__(self, home, holder, own_users):
        super().__init__(home / "project")
        self.home = home
        self._holder = holder
        self._enter = ["nsenter", f"--target={holder}", "--mount"]
        self._enter += ["--user", "--preserve-credentials"] * own_users
        self.wrapper = []  # goes before `hermetic`

    def prepare(self, script, *args):
        """Run a script in `home`, with the right to mount."""
        command = ["env", "-C", self.home, "sh", "-ec", script, "sh", *args]
        subprocess.run([*self._enter, *command], check=True)

    def inside(self, path):
        """`path` as the namespace has it."""
        return Path(f"/proc/{self._holder}/root{path}")

    def start(self, *args, env=None, **options):
        streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
        command = [*self._enter, "env", "-C", self.root, *self.wrapper, *HERMETIC, *map(str, args)]
        return subprocess.Popen(command, env=self.env | (env or {}), **streams | options)

    def make_read_only(self, path):
        self.prepare('mount --bind "$1" "$1"; mount -o remount,bind,ro "$1"', path)


@contextmanager
def machine(own_users=not IS_ROOT):
    """With `own_users` it has a user namespace too, in which it is root."""
    unshare = ["unshare", "--mount", "--propagation=private", *["--map-root-user"] * own_users]
    with ExitStack() as stack:
        home = stack.enter_context(folder_in("/tmp"))
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        holder = stack.enter_context(subprocess.Popen([*unshare, "sh", "-c", "echo; exec cat"], **pipes))
        assert holder.stdout.readline()
        yield Machine(home, holder.pid, own_users)


@contextmanager
def ordinary_user():
    """A workspace of someone who is not root: the one who runs the tests, or else `nobody`."""
    if not IS_ROOT:
        with folder_in("/tmp") as home:
            yield Workspace(home / "project")
        return
    with machine() as box:
        box.home.chmod(0o755)
        os.chown(box.root, NOBODY, NOBODY)
        # The device with its usual mode, which a container may not give it.
        box.prepare("mkdir dev; mount -t tmpfs dev dev; mknod -m 666 dev/fuse c 10 229")
        box.prepare("mount --bind dev/fuse /dev/fuse")
        box.prepare(_opening_the_way_to({REPOSITORY, Path(sys.prefix), Path(sys.base_prefix)}))
        box.wrapper = ["setpriv", f"--reuid={NOBODY}", f"--regid={NOBODY}", "--clear-groups"]
        yield box


def _opening_the_way_to(folders):
    """A script that swaps each private folder above these for an open one that holds only them."""
    keep, cover, restore = [], set(), []
    for number, folder in enumerate(sorted(folders)):
        if closed := [above for above in folder.parents if not above.stat().st_mode & 0o001]:
            path = shlex.quote(str(folder))
            keep.append(f"mkdir kept{number}; mount --rbind {path} kept{number}")
            cover.add(f"mount -t tmpfs -o mode=755 open {shlex.quote(str(closed[-1]))}")
            restore.append(f"mkdir -p {path}; mount --rbind kept{number} {path}")
    return "\n".join(["umask 022", *keep, *cover, *restore])
