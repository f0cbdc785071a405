"""The launcher: a small process that forks a lane whenever the file server asks for one.

Mounting and spawning wait on the FUSE mount, which the file server must never do. The launcher is the init
of a PID namespace that holds every lane, so all lanes and runs end when it does.
"""

import gc
import os
import signal
import socket
import sys
from collections.abc import Callable
from typing import NoReturn

from sandbox import linux
from sandbox.channel import Channel
from sandbox.launcher import lanes, mounts, users
from sandbox.launcher.lanes import Setup
from sandbox.rules.layout import HOSTNAME


class Launcher:
    """The file server's handle on the launcher."""

    def __init__(self, setup: Setup) -> None:
        self.socket, theirs = socket.socketpair()
        linux.unshare(linux.NEW_PID)
        _fork(theirs, lambda: _serve(theirs, setup))
        if problem := Channel(self.socket).next()[0]:
            raise RuntimeError(problem)

    def new_lane(self) -> Channel:
        ours, theirs = socket.socketpair()
        with theirs:
            socket.send_fds(self.socket, [b"!"], [theirs.fileno()])
        return Channel(ours)


def _fork(connection: socket.socket, work: Callable[[], None]) -> None:
    """The child keeps no other descriptor. If it held FUSE's, a dead server would leave runs waiting."""
    if os.fork() == 0:
        try:
            os.closerange(3, connection.fileno())
            os.closerange(connection.fileno() + 1, os.sysconf("SC_OPEN_MAX"))
            work()
        except (EOFError, ConnectionError):  # the file server has gone
            pass
        except Exception:
            sys.excepthook(*sys.exc_info())
        finally:
            os._exit(1)
    connection.close()


def _serve(server: socket.socket, setup: Setup) -> None:
    linux.die_with_parent()
    gc.freeze()
    gc.enable()
    try:
        _prepare()
        own_namespace = os.open("/proc/self/ns/pid", os.O_RDONLY)
    except OSError as error:
        return Channel(server).send(str(error))
    Channel(server).send(None)
    while descriptors := socket.recv_fds(server, 1, 1)[1]:
        _start_lane(socket.socket(fileno=descriptors[0]), setup)
        linux.set_namespace(own_namespace)  # or no further PID namespace could be made


def _prepare() -> None:
    """Set up what every lane inherits."""
    linux.unshare(linux.NEW_UTS)
    socket.sethostname(HOSTNAME)
    linux.set_domain_name(b"(none)")
    linux.set_process_name("hermetic")
    users.restrict_commands()
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a run cannot signal an init that has no handler
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # the kernel reaps lanes for us


def _start_lane(connection: socket.socket, setup: Setup) -> None:
    connection.set_inheritable(False)
    linux.unshare(linux.NEW_PID)
    _fork(connection, lambda: lanes.serve(Channel(connection), setup))


def try_namespaces() -> NoReturn:
    """Make every kind of namespace that a run needs, and exit with the error if one is refused."""
    users.enter()
    linux.unshare(linux.NEW_PID | linux.NEW_NETWORK | linux.NEW_IPC)
    if os.fork() == 0:
        _prepare()
        mounts.mount_proc("/proc")
        sys.exit()
    sys.exit(os.waitstatus_to_exitcode(os.wait()[1]))
