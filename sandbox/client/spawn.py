"""Start a worker process. It imports little, so that the worker loads while its caller still does."""

import os
import select
import socket
import subprocess
import sys
from typing import NamedTuple

from sandbox import linux

# The caller's import path, not the current folder's: that is the user's project.
_START = """\
import gc, sys; gc.disable(); sys.path[:] = sys.argv[3:]
import sandbox.fuse.worker; sandbox.fuse.worker.main()"""
_PATIENCE_MS = 3000
_INHERITED = ("LD_LIBRARY_PATH",)  # the interpreter or libfuse may need it


class Spawned(NamedTuple):
    process: subprocess.Popen[bytes]
    socket: socket.socket

    def stop(self) -> None:
        """Return once the worker and all that it started are gone."""
        self.socket.close()
        if self.process.poll() is None:
            with open(linux.open_process(self.process.pid), "rb", buffering=0) as ended:
                watch = select.poll()
                watch.register(ended)
                watch.poll(_PATIENCE_MS)
        self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
        self.socket.close()


def spawn_worker(detached: bool = False, learned: bytes = b"") -> Spawned:
    """A `detached` one holds none of our standard streams, so it can outlive whoever gave us those.

    `learned` is what `Pool.learned` returned after an earlier build.
    """
    streams = subprocess.DEVNULL if detached else None
    ours, theirs = socket.socketpair()
    home = __file__.rsplit("/", 3)[0]
    python = [sys.executable, "-I", "-S", "-X", "utf8"]
    with theirs, open(linux.memory_file("learned"), "r+b") as saved:
        saved.write(learned)
        saved.seek(0)
        passed = [theirs.fileno(), saved.fileno()]
        process = subprocess.Popen(
            [*python, "-c", _START, *map(str, passed), *sys.path[1:], home],
            stdin=streams,
            stdout=streams,
            stderr=streams,
            pass_fds=passed,
            env={name: os.environ[name] for name in _INHERITED if name in os.environ},
            start_new_session=True,  # Ctrl-C is for the caller to handle
        )
    return Spawned(process, ours)
