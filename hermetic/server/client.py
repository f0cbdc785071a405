"""Hand this process's command to the workspace's server, with its environment, folder and streams."""

import marshal
import os
import sys
from _socket import AF_UNIX, SCM_RIGHTS, SHUT_WR, SOCK_SEQPACKET, SOL_SOCKET, socket

from hermetic.server import address

_FAILED, _USAGE = 1, 2
_TRIES = 3  # a server may be leaving just as we call
# It starts its own session, since conda's and uv's Pythons cannot have posix_spawn do that.
_START = """\
import os, sys; os.setsid(); sys.path.append(sys.argv[1])
from hermetic.cli.server import serve; serve(sys.argv[2])"""
_SERVER_VARIABLES = ("PYTHON", "LD_LIBRARY_PATH", "HOME")  # prefixes; what the interpreter needs to start


def run(program: str, folder: str) -> int | None:
    """The exit status, or None if the command is left to this process. `folder` is where it works."""
    setting = os.environ.get("HERMETIC_SERVER", "")
    if setting == "off":
        return None
    if setting not in ("on", ""):
        print(f"error: HERMETIC_SERVER is {setting!r}; set it to on or off, or unset it", file=sys.stderr)
        return _USAGE
    may_start = setting == "on" or (os.isatty(2) and "CI" not in os.environ)
    if None in (sys.stdin, sys.stdout, sys.stderr):
        return None
    try:
        workspace = address.workspace_of(os.path.realpath(folder))
        path = address.path_of(workspace)
        # Only sealed targets are served, and they need a manifest or an alp plan.
        may_start &= os.path.lexists(f"{workspace}/hermetic.toml") or any(
            ".json" in word for word in sys.argv
        )
        for _ in range(_TRIES):
            connection = address.connect(path) or (_start(path, workspace) if may_start else None)
            if connection is None:
                break
            try:
                _request(connection, program, may_start)
                answer = _await_answer(connection)
            finally:
                connection.close()
            if answer[0] == address.EXIT:
                return int(answer[1])
            if answer[0] == address.DECLINED:
                break
    except OSError:
        pass
    return None


def _request(connection: socket, program: str, may_start: bool) -> None:
    os.umask(umask := os.umask(0))
    encodings = (sys.stdout.encoding, sys.stderr.encoding)
    context = (program, sys.argv, dict(os.environb), umask, encodings, may_start)
    here = os.open(".", os.O_PATH)
    try:
        descriptors = b"".join(number.to_bytes(4, sys.byteorder) for number in (0, 1, 2, here))
        message = marshal.dumps((address.RUN, address.installation(), *context))
        connection.sendmsg([message], [(SOL_SOCKET, SCM_RIGHTS, descriptors)])
    except ConnectionError:
        pass  # the answer will be that it has gone
    finally:
        os.close(here)


def _await_answer(connection: socket) -> tuple[str, int]:
    built = interrupted = False
    while True:
        try:
            message = address.receive(connection)
        except KeyboardInterrupt:
            if interrupted:
                raise
            interrupted = True
            connection.shutdown(SHUT_WR)  # the server stops the build, and still answers
            continue
        kind = message and message[0]
        if message and kind == address.EXIT:
            return address.EXIT, message[1]
        if message and kind == address.WAITING:
            print(message[1], file=sys.stderr, flush=True)
        elif kind == address.BUILT:
            built = True
        elif interrupted:
            raise KeyboardInterrupt
        elif built and not message:
            print("error: the server died before it had reported; run the command again", file=sys.stderr)
            return address.EXIT, _FAILED
        else:
            return kind or address.LEAVING, 0


def _start(path: str, workspace: str) -> socket | None:
    """We make the socket and pass it on, so that there is no need to wait for the server to load."""
    import fcntl

    folder = os.path.dirname(path)
    os.makedirs(folder, 0o700, exist_ok=True)
    if not address.is_private(folder):
        print(f"warning: no server, as {folder} is not yours alone; remove it", file=sys.stderr)
        return None
    lock = os.open(folder, os.O_RDONLY)
    listener = socket(AF_UNIX, SOCK_SEQPACKET)
    try:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if connection := address.connect(path):  # another client came first
            return connection
        if os.path.lexists(path):
            os.unlink(path)
        listener.bind(path)
        os.chmod(path, 0o600)
        listener.listen(128)
        home = __file__.rsplit("/", 3)[0]
        os.posix_spawn(
            sys.executable,
            [sys.executable, "-P", "-X", "utf8", "-c", _START, home, workspace],
            {name: value for name, value in os.environ.items() if name.startswith(_SERVER_VARIABLES)},
            file_actions=[
                (os.POSIX_SPAWN_DUP2, listener.fileno(), 0),
                *((os.POSIX_SPAWN_OPEN, number, os.devnull, os.O_WRONLY, 0) for number in (1, 2)),
            ],
            setsigmask=(),
        )
        return address.connect(path)
    finally:
        listener.close()
        os.close(lock)
