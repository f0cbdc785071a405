"""The socket on which tools and shims call, and the runs that they ask for. Each caller gets a thread."""

import itertools
import os
import socket
import struct
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from typing import NamedTuple

from hermetic.errors import HermeticError, NoSandboxError
from hermetic.steps.launch import NATIVE
from hermetic.steps.wire import Peer
from sandbox.errors import SandboxError, UnavailableError
from sandbox.observed.client import Observer
from sandbox.observed.journal import Journal, Settings

_CREDENTIALS = struct.Struct("iII")  # process, user, group
_Handler = Callable[[Peer, list[bytes]], None]


class Ran(NamedTuple):
    status: int  # as wait() gives it
    remark: str  # of the shim
    logs: list[bytes]
    journal: Journal
    upper: str = ""  # on the side, the folder that holds its writes


class Session:
    def __init__(self) -> None:
        if not os.path.exists(f"{NATIVE}/shim"):
            raise HermeticError(f"{NATIVE} lacks hermetic's native programs; install hermetic again with pip")
        self.name = f"hermetic-{os.urandom(12).hex()}"
        self.handler: _Handler | None = None
        self.error: BaseException | None = None  # the first that a caller's thread has met
        self._observer = Observer()
        self._listener = socket.socket(socket.AF_UNIX)
        self._listener.bind(f"\0{self.name}")
        self._listener.listen(socket.SOMAXCONN)
        self._side_runs: dict[str, _Handler] = {}
        self._numbers = itertools.count()
        self._callers: set[threading.Thread] = set()
        threading.Thread(target=self._accept, daemon=True).start()

    def close(self) -> None:
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()
        self._observer.close()

    def _accept(self) -> None:
        with suppress(OSError):
            while True:
                connection = self._listener.accept()[0]
                options = socket.SOL_SOCKET, socket.SO_PEERCRED, _CREDENTIALS.size
                pid, user, _ = _CREDENTIALS.unpack(connection.getsockopt(*options))
                caller = threading.Thread(target=self._serve, args=(Peer(connection, pid), user), daemon=True)
                self._callers.add(caller)
                caller.start()

    def _serve(self, peer: Peer, user: int) -> None:
        try:
            if user == os.stat("/proc/self").st_uid or user == os.geteuid():  # anyone can reach such a socket
                message = peer.receive()
                handler = self._side_runs.pop(os.fsdecode(message[1]), None) or self.handler
                if handler:
                    handler(peer, message)
        except EOFError:
            pass
        except BaseException as error:
            self.error = self.error or error
        finally:
            peer.socket.close()
            self._callers.discard(threading.current_thread())

    def settle(self, seconds: float) -> None:
        """Wait for the callers to end. One that a recipe has left running is not waited for any longer."""
        for caller in list(self._callers):
            with suppress(RuntimeError):
                caller.join(seconds)

    def observe(self, peer: Peer, view: Settings, scratch: str | None = None, captures: bool = True) -> Ran:
        """Has the shim run its command. It then waits, until the caller sends it anything or hangs up."""
        try:
            name = self._observer.begin(peer.pid, view._replace(on_the_side=scratch is not None))
            doors = self._observer.doors
            switches = "1" * (len(doors) > 2 and os.geteuid() != 0), "1" * captures
            way = "observe" if scratch is None else "side"
            peer.send(way, name, scratch or "", *switches, view.disguise.machine, descriptors=doors)
            try:
                status, remark, output, errors, problem, number = peer.receive()
            except EOFError:
                self._observer.end(name, has_survivors=True)
                raise
            journal = self._observer.end(name, remark == b"survivors")
        except UnavailableError as error:
            raise NoSandboxError(f"this machine cannot sandbox: {error}") from None
        except SandboxError as error:
            raise HermeticError(str(error)) from None
        if problem:
            cause = f"{problem.decode().partition('(')[0]}: {os.strerror(int(number))}"
            raise NoSandboxError(f"a step could not enter the sandbox ({cause}); run `hermetic doctor`")
        upper = f"/proc/self/fd/{peer.descriptors[0]}" if peer.descriptors else ""
        return Ran(int(status), remark.decode(), [output, errors], journal, upper)

    @contextmanager
    def on_the_side(
        self,
        words: list[str],
        cwd: str,
        environment: Mapping[str, str],
        view: Settings,
        scratch: str = "",
        descriptors: tuple[int, ...] = (),
        timeout: float | None = None,
        attached: bool = False,
        name: str | None = None,
    ) -> Iterator[Ran]:
        """Runs a program over the real files, with no network, and throws its writes away afterwards.

        They are held in the folder `scratch`, or else in memory. An `attached` run has our own streams.
        Otherwise `descriptors` may start with one for its standard output.
        """
        import subprocess

        token, results, done = f"side{next(self._numbers)}", list[Ran | BaseException](), threading.Event()

        def handle(peer: Peer, _: list[bytes]) -> None:
            try:
                results.append(self.observe(peer, view, scratch, captures=not (attached or name)))
            except BaseException as error:
                results.append(error)
            done.set()

        self._side_runs[token] = handle
        nowhere = None if attached else subprocess.DEVNULL
        with (
            open("/dev/zero", "wb") as elsewhere,
            subprocess.Popen(
                ["hermetic", self.name, token, "", words[0], name or words[0], *words[1:]],
                executable=f"{NATIVE}/shim",
                cwd=cwd,
                env=environment,
                stdin=nowhere,
                stdout=descriptors[0] if name else nowhere,
                stderr=descriptors[1] if name else nowhere and elsewhere,  # so that the two are kept apart
                pass_fds=descriptors,
                start_new_session=not attached,
            ) as shim,
        ):
            try:
                shim.wait(timeout)
            except subprocess.TimeoutExpired:
                pass
            finally:
                shim.kill()
        if token in self._side_runs or not done.wait(60) or isinstance(ran := results[0], EOFError):
            yield Ran(9, "", [b"it was killed, or took too long", b""], Journal())
        elif isinstance(ran, BaseException):
            raise ran
        else:
            try:
                _add_writes(ran, view)
                yield ran
            finally:
                if ran.upper:
                    os.close(int(os.path.basename(ran.upper)))


def _add_writes(ran: Ran, view: Settings) -> None:
    """The overlay took them, so the file server saw none. It copies a folder up to write anything in it."""
    from paths import scratch

    journal = ran.journal
    for real, shown in view.disguise.moved if ran.upper else ():
        with suppress(FileNotFoundError):
            os.makedirs(ran.upper + os.path.dirname(real), exist_ok=True)
            os.rename(ran.upper + shown, ran.upper + real)
    for inner, status in scratch.walk(f"{ran.upper}/.") if ran.upper else ():
        path = f"/{inner}"
        if not (journal.found.setdefault(path, None) and status.st_mode >> 12 == 0o04):
            journal.changed[path] = None
