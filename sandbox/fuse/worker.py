"""A worker's start: private mounts, the FUSE mount, then a fork into server and launcher."""

import contextlib
import gc
import os
import resource
import socket
import sys
from typing import NoReturn

import pyfuse3

from sandbox import linux
from sandbox.channel import Channel
from sandbox.fuse.filesystem import FileSystem
from sandbox.fuse.server import Server
from sandbox.launcher import overlay
from sandbox.launcher.lanes import FUSE, MEMORY, Launcher
from sandbox.rules.layout import Layout

_OPEN_FILES = 16_384


def main() -> NoReturn:
    linux.die_with_parent()
    pool = Channel(socket.socket(fileno=int(sys.argv[1])))
    pool.socket.set_inheritable(False)
    try:
        while not (messages := pool.receive()):
            pass
    except EOFError:
        os._exit(0)
    try:
        server = _start(pool, *messages[0])
    except (OSError, RuntimeError, EOFError) as error:
        pool.send("unavailable", str(error))
        os._exit(1)
    pool.send("ready")
    gc.freeze()
    gc.enable()
    linux.wake_promptly()
    with contextlib.suppress(EOFError, OSError):  # the pool reports our going
        server.serve()
    # Closing FUSE frees whoever waits on it. Closing the launcher's channel ends it, and so every run.
    os.closerange(3, _OPEN_FILES)
    os.wait()
    os._exit(0)


def _start(
    pool: Channel, home: str, layout: Layout, bubblewrap: str, in_memory: bool, large_inputs: bool
) -> Server:
    os.umask(0o022)
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, _OPEN_FILES), hard))
    linux.enter_private_mounts()
    os.chdir(home)
    os.symlink(layout.root, overlay.DATA)
    with_data = large_inputs and not overlay.has_mounts_below(layout.root)
    os.mkdir(MEMORY)
    try:  # with huge pages, a learned compiler starts with fewer page faults
        linux.mount("tmpfs", MEMORY, "tmpfs", linux.NO_SUID | linux.NO_DEV, "mode=700,huge=within_size")
    except OSError:
        linux.mount("tmpfs", MEMORY, "tmpfs", linux.NO_SUID | linux.NO_DEV, "mode=700")
    os.mkdir(FUSE)
    disk = "." if overlay.can_hold_writes(".") else MEMORY
    usual = MEMORY if in_memory and overlay.can_hold_writes(MEMORY) else disk
    with_data = with_data and overlay.can_redirect_data(MEMORY)

    files = FileSystem(layout.root if with_data else None)
    pyfuse3.init(files, FUSE, {"fsname=hermetic", "ro"})
    ours, theirs = socket.socketpair()
    linux.unshare(linux.NEW_PID)
    if os.fork() == 0:
        _launch(Channel(theirs), layout, bubblewrap, with_data)
    theirs.close()
    launcher = Channel(ours)
    if problem := launcher.receive()[0][0]:
        raise RuntimeError(problem)
    return Server(files, pool, launcher, layout, (usual, disk))


def _launch(server: Channel, layout: Layout, bubblewrap: str, with_data: bool) -> NoReturn:
    try:
        linux.die_with_parent()
        gc.freeze()
        gc.enable()
        # Above all the FUSE descriptor: if we held it, a dead server would leave runs waiting.
        os.closerange(3, server.socket.fileno())
        os.closerange(server.socket.fileno() + 1, _OPEN_FILES)
        try:
            launcher = Launcher(server, layout, bubblewrap, with_data)
        except OSError as error:
            server.send(str(error))
        else:
            server.send(None)
            with contextlib.suppress(EOFError):
                launcher.serve()
    finally:
        os._exit(1)
