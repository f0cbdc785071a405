"""Where a workspace's server listens, and how messages reach it. The client's side must load in a moment."""

import marshal
import os
import stat
import sys
from _socket import AF_UNIX, SOCK_SEQPACKET, socket

from hermetic import folders_above

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

MESSAGE_BYTES = 1 << 18

# A client's first message.
RUN, STATUS, STOP = "run", "status", "stop"
# The answers to RUN. The last three end the exchange.
WAITING = "waiting"  # with the words to show
BUILT = "built"  # the command is about to print its result, so it is too late to start it again
EXIT = "exit"  # with the status
DECLINED = "declined"  # the client must run the command itself
LEAVING = "leaving"  # this server is out of date, and has given up its socket


def workspace_of(folder: str) -> str:
    """The nearest folder with a manifest, or else `folder` itself."""
    found = (above for above in folders_above(folder) if os.path.lexists(f"{above}/hermetic.toml"))
    return next(found, folder or "/") or "/"


def sockets_folder() -> str:
    """Not in the workspace, whose path may be too long for a socket, and the same in every environment."""
    return f"/tmp/hermetic-{os.geteuid()}"


def path_of(workspace: str) -> str:
    """Raises OSError."""
    status = os.stat(workspace)
    return f"{sockets_folder()}/{status.st_dev:x}-{status.st_ino:x}"


def is_private(folder: str) -> bool:
    try:
        status = os.lstat(folder)
    except OSError:
        return False
    return stat.S_ISDIR(status.st_mode) and status.st_uid == os.geteuid() and not status.st_mode & 0o077


def connect(path: str) -> socket | None:
    if not is_private(os.path.dirname(path)):
        return None
    connection = socket(AF_UNIX, SOCK_SEQPACKET)
    try:
        connection.connect(path)
    except OSError:
        connection.close()
        return None
    return connection


def receive(connection: socket) -> "tuple[Any, ...] | None":
    """None if the other end has gone."""
    try:
        message: tuple[Any, ...] = marshal.loads(connection.recv(MESSAGE_BYTES))
    except (OSError, EOFError):
        return None
    return message


def send(connection: socket, *message: "Any") -> bool:
    try:
        connection.send(marshal.dumps(message))
    except OSError:
        return False
    return True


def installation() -> tuple[str, ...]:
    """Tells one hermetic from another on the same machine."""
    return (sys.prefix, sys.version, __file__, os.environ.get("PYTHONPATH", ""))
