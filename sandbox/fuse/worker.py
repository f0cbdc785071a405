"""A worker's start: its namespaces, the FUSE mount, then a fork into file server and launcher."""

import contextlib
import gc
import os
import resource
import socket
import sys
from collections.abc import Callable
from typing import NoReturn

from sandbox import linux
from sandbox.channel import Channel
from sandbox.fuse import loop
from sandbox.launcher import mounts, overlay, users
from sandbox.launcher.lanes import Setup
from sandbox.launcher.main import Launcher
from sandbox.launcher.mounts import FUSE, MEMORY
from sandbox.rules.layout import Layout

_OPEN_FILES = 16_384


def main() -> NoReturn:
    pool = Channel(socket.socket(fileno=int(sys.argv[1])))
    pool.socket.set_inheritable(False)
    try:
        serve = _start(pool)
    except (OSError, RuntimeError, EOFError, ImportError) as error:
        with contextlib.suppress(OSError):  # the pool may have found no use for us
            pool.send("unavailable", str(error))
        os._exit(1)
    pool.send("ready")
    gc.freeze()
    gc.enable()
    linux.wake_promptly()
    with contextlib.suppress(EOFError, OSError):  # the pool reports our going
        serve()
    # Closing FUSE frees whoever waits on it. Closing the launcher's channel ends it, and so every run.
    os.closerange(3, _OPEN_FILES)
    os.wait()
    os._exit(0)


def _start(pool: Channel) -> Callable[[], NoReturn]:
    """Does all that it can before it waits to be told of the build."""
    os.umask(0o022)
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, _OPEN_FILES), hard))
    users.enter()
    linux.die_with_parent()
    loop.stand_in_for_trio()
    import pyfuse3

    from sandbox.fuse.filesystem import FileSystem
    from sandbox.fuse.server import Server

    layout: Layout
    home, layout, in_memory, large_inputs = pool.next()
    os.chdir(home)
    os.symlink(layout.root, overlay.DATA)
    with_data = large_inputs and not overlay.has_mounts_below(layout.root)
    mounts.make_shared()
    disk = "." if overlay.can_hold_writes(".") else MEMORY
    usual = MEMORY if in_memory and overlay.can_hold_writes(MEMORY) else disk
    with_data = with_data and overlay.can_redirect_data(MEMORY)

    files = FileSystem(layout.root if with_data else None)
    pyfuse3.init(files, FUSE, {"fsname=hermetic", "ro"})
    return Server(files, pool, Launcher(Setup(layout, with_data)), layout, (usual, disk)).serve
