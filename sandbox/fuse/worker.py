"""A worker's start: its namespaces, the FUSE mount, then a fork into file server and launcher."""

import contextlib
import gc
import os
import resource
import select
import signal
import socket
import sys
from collections.abc import Callable
from typing import NoReturn

from sandbox import linux
from sandbox.channel import Channel
from sandbox.errors import UnavailableError
from sandbox.fuse import loop
from sandbox.launcher import mounts, overlay, users
from sandbox.launcher.lanes import Setup
from sandbox.launcher.main import Launcher
from sandbox.launcher.mounts import FUSE
from sandbox.launcher.storage import Storage
from sandbox.rules.layout import Layout

_OPEN_FILES = 16_384


def main() -> NoReturn:
    pool, saved = Channel(socket.socket(fileno=int(sys.argv[1]))), int(sys.argv[2])
    pool.socket.set_inheritable(False)
    storage = None
    try:
        _enter()
        storage = Storage()
        serve = _start(pool, storage, saved)
    except (OSError, RuntimeError, EOFError, ImportError, UnavailableError) as error:
        with contextlib.suppress(OSError):  # the pool may have found no use for us
            pool.send("unavailable", error)
    else:
        gc.freeze()
        gc.enable()
        linux.wake_promptly()
        with contextlib.suppress(EOFError, OSError):  # the pool reports our going
            pool.send("ready")
            serve()
        # Closing FUSE frees whoever waits on it. Closing the launcher's channel ends it, and so every run.
        os.closerange(3, _OPEN_FILES)
        os.wait()
    if storage:
        storage.close()
    os._exit(0)


def _enter() -> None:
    os.umask(0o022)
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, _OPEN_FILES), hard))
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # the caller may ignore it
    users.enter()
    linux.die_with_parent()


def _start(pool: Channel, storage: Storage, saved: int) -> Callable[[], NoReturn]:
    """Does all that it can before it waits to be told of the build. `saved` is a file for `Hosts.preload`."""
    pyfuse3 = loop.import_pyfuse3()
    from sandbox.fuse.filesystem import FileSystem
    from sandbox.fuse.hosts import Hosts
    from sandbox.fuse.server import FileServer

    hosts, told = Hosts(), select.poll()
    told.register(pool.socket, select.POLLIN)
    with open(saved, "rb") as file:
        hosts.preload(file.read(), lambda: bool(told.poll(0)))

    layout: Layout
    home, layout, scratch, large_inputs = pool.next()
    with_data = large_inputs and not overlay.has_mounts_below(layout.root)
    storage.attach(home, scratch)
    mounts.make_shared()
    os.symlink(layout.root, overlay.DATA)
    with_data = with_data and overlay.can_redirect_data(".")
    files = FileSystem(layout.root if with_data else None)
    pyfuse3.init(files, FUSE, {"fsname=hermetic", "ro"})
    return FileServer(files, pool, Launcher(Setup(layout, with_data)), layout, storage, hosts).serve
