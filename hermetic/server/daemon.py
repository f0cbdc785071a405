"""The background process. It runs its callers' commands one at a time, all in one session."""

import gc
import os
import signal
import socket
import sys
import time
import traceback
from collections.abc import Callable
from contextlib import suppress
from typing import NoReturn

from hermetic.errors import Exit
from hermetic.server import NeedsCallerError, address, caller
from hermetic.server.caller import Caller
from hermetic.server.reception import Reception
from hermetic.server.session import Session
from paths import Disk, stamp

IDLE_SECONDS = 15 * 60
_TICK = 1.0  # seconds between looks at whether the server is still wanted

# Runs the caller's command in the session, and returns its exit status.
Command = Callable[[Caller, Session], int]


def serve(workspace: str, command: Command) -> NoReturn:
    """The socket to listen on is the standard input."""
    os.closerange(3, os.sysconf("SC_OPEN_MAX"))  # whatever the first caller had open
    listener = socket.socket(fileno=os.dup(0))
    caller.let_go()
    signal.signal(signal.SIGINT, _ignore)
    for number in (signal.SIGTERM, signal.SIGHUP, signal.SIGCHLD):
        signal.signal(number, signal.SIG_DFL)
    gc.set_threshold(100_000)
    reception, session = Reception(listener, workspace), Session(detached=True)
    try:
        _Daemon(workspace, listener.getsockname(), reception, session, command).run()
    finally:
        with suppress(BaseException):
            reception.close()
            session.close()
        os._exit(0)


def _ignore(*_: object) -> None:
    """Unlike SIG_IGN, a handler is not handed down to children."""


class _Daemon:
    def __init__(
        self, workspace: str, path: str, reception: Reception, session: Session, command: Command
    ) -> None:
        self._workspace = workspace
        self._path = path
        self._reception = reception
        self._session = session
        self._command = command
        self._code = _stamps(_installed_files())
        self._store: str | None = None

    def run(self) -> None:
        last_used = time.monotonic()
        while True:
            called = self._reception.wait(_TICK)
            if self._reception.closed or self._is_outdated():
                return
            if called:
                self._answer()
                self._session.tidy()
                self._store = self._session.store.root if self._session.store else self._store
                last_used = time.monotonic()
            elif time.monotonic() - last_used > IDLE_SECONDS or not os.path.isdir(self._store or "/"):
                return

    def _is_outdated(self) -> bool:
        try:
            moved = address.path_of(self._workspace) != self._path
        except OSError:
            return True
        return moved or not self._reception.has_socket() or _stamps(list(self._code)) != self._code

    def _answer(self) -> None:
        answer: tuple[object, ...] = (address.EXIT, int(Exit.INTERRUPTED))
        try:
            try:
                signal.signal(signal.SIGINT, signal.default_int_handler)
                if current := self._reception.admit():
                    with current.context():
                        answer = self._run(current)
            finally:
                signal.signal(signal.SIGINT, _ignore)
        except KeyboardInterrupt:  # it may have cut the clean-up short; a caller sends only one
            signal.signal(signal.SIGINT, _ignore)
            caller.let_go()
        except OSError:  # such as a folder that we may not enter
            answer = (address.DECLINED,)
        self._reception.dismiss(*answer)

    def _run(self, current: Caller) -> tuple[object, ...]:
        try:
            return address.EXIT, int(self._command(current, self._session))
        except NeedsCallerError:
            return (address.DECLINED,)
        except SystemExit as error:
            return address.EXIT, error.code if isinstance(error.code, int) else int(bool(error.code))
        except Exception:
            self._reception.close()  # what we keep can no longer be trusted
            with suppress(OSError):
                traceback.print_exc()
            return address.EXIT, int(Exit.FAILED)


def _installed_files() -> list[str]:
    packages = [path for name in ("hermetic", "paths", "sandbox") for path in sys.modules[name].__path__]
    files = [os.path.realpath(sys.executable)]
    for folder, _, names in (found for package in packages for found in os.walk(package)):
        files += (
            f"{folder}/{name}" for name in names if not name.endswith(".pyc") and "__pycache__" not in folder
        )
    return files


def _stamps(paths: list[str]) -> dict[str, object]:
    return {path: (status := Disk().lstat(path)) and stamp(status) for path in paths}
