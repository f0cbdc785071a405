"""Runs make, and answers the scripts that stand in for its recipe lines and sub-makes."""

import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property

import trio

_FILES = {"hook.mk": "hook.mk", "ask": "ask.sh", "shim": "shim.sh", "bin/make": "make.sh"}
# However hermetic ends, its end of the pipe closes. Then nothing may be left waiting for a reply.
_GUARD = """
folder=$1; shift; exec 3<&0 </dev/null
{ trap '' TERM; read -r _ <&3 || kill -TERM 0; rm -rf "$folder"; } >/dev/null 2>&1 &
exec "$folder/bin/make" "$@" 3<&-
"""
_GRACE = 5  # seconds for make to end once it is told to


@dataclass
class Message:
    """From a script that now waits for the reply. Its properties raise OSError if it has been killed."""

    pid: int
    kind: str  # "make", "line" or "end"
    numbers: list[int]

    def _read(self, name: str) -> list[str]:
        with open(f"/proc/{self.pid}/{name}", "rb") as file:
            return os.fsdecode(file.read()).split("\0")[:-1]

    @cached_property
    def arguments(self) -> list[str]:
        return self._read("cmdline")

    @cached_property
    def env(self) -> dict[str, str]:
        return dict(each.partition("=")[::2] for each in self._read("environ"))

    @cached_property
    def cwd(self) -> str:
        return os.readlink(f"/proc/{self.pid}/cwd")


def parent_of(pid: int) -> int:
    with open(f"/proc/{pid}/stat", "rb") as file:
        return int(file.read().rpartition(b")")[2].split()[1])


def stdout_of(pid: int) -> str:
    return os.readlink(f"/proc/{pid}/fd/1")


class Relay:
    """Serves one run of the top make."""

    def __init__(self, program: str) -> None:
        self.folder = tempfile.mkdtemp(prefix="hermetic-make-", dir="/tmp")  # make cannot quote a space
        self.make, self.shim = f"{self.folder}/bin/make", f"{self.folder}/shim"
        self.stdout = ""  # as `stdout_of` names it
        self.called_shell = False  # whether a recipe used $(shell)
        values = {
            "FOLDER": self.folder,
            "MAKE": program,
            "MKFIFO": shutil.which("mkfifo") or "/usr/bin/mkfifo",
        }
        os.mkdir(f"{self.folder}/bin")
        os.mkfifo(f"{self.folder}/bell")
        for name, template in _FILES.items():
            with open(f"{os.path.dirname(__file__)}/{template}") as file:
                text = file.read()
            for key, value in values.items():
                text = text.replace(f"@{key}@", shlex.quote(value))
            with open(os.open(f"{self.folder}/{name}", os.O_WRONLY | os.O_CREAT, 0o700), "w") as file:
                file.write(text)

    async def run(
        self,
        arguments: tuple[str, ...],
        cwd: str,
        answer: Callable[[Message], Awaitable[str]],
        show: Callable[[str], None],
    ) -> int:
        """make's exit status. `show` gets each line that make or an unsandboxed recipe prints."""
        bell = os.open(f"{self.folder}/bell", os.O_RDWR | os.O_NONBLOCK)
        (output, theirs), (guarded, alive) = os.pipe(), os.pipe()
        os.set_blocking(output, False)
        self.stdout = os.readlink(f"/proc/self/fd/{output}")
        printed, rung = _Lines(output), _Lines(bell)
        env = {name: value for name, value in os.environ.items() if name not in ("MAKEFLAGS", "MAKELEVEL")}
        process = await trio.lowlevel.open_process(
            ["/bin/sh", "-c", _GUARD, "sh", self.folder, *arguments],
            cwd=cwd,
            env=env | {"HERMETIC_MAKE_LINE": "0"},
            stdin=guarded,
            stdout=theirs,
            stderr=subprocess.STDOUT,
            start_new_session=True,
        )
        try:
            async with trio.open_nursery() as nursery:
                nursery.start_soon(printed.follow, show)
                nursery.start_soon(rung.follow, lambda text: nursery.start_soon(self._serve, text, answer))
                status = await process.wait()
                nursery.cancel_scope.cancel()
            printed.drain(show, last=True)
            self.called_shell = os.path.exists(f"{self.folder}/shell-was-called")
            os.write(alive, b"\n")
            return status
        finally:
            os.close(alive)
            with trio.move_on_after(_GRACE) as scope:
                scope.shield = True
                await process.wait()
            for descriptor in (bell, output, theirs, guarded):
                os.close(descriptor)

    def pass_on(self, pid: int, log: bytes) -> None:
        """Have a shim print its line's log if something captures that, as in `$(MAKE) version > file`."""
        if log and stdout_of(pid) != self.stdout:
            with open(f"{self.folder}/{pid}.log", "wb") as file:
                file.write(log)

    async def _serve(self, text: str, answer: Callable[[Message], Awaitable[str]]) -> None:
        pid, kind, *numbers = text.split()
        reply = await answer(Message(int(pid), kind, list(map(int, numbers))))
        with suppress(OSError):  # it has been killed
            descriptor = os.open(fifo := f"{self.folder}/{pid}", os.O_WRONLY | os.O_NONBLOCK)
            with open(descriptor, "w") as file:
                os.unlink(fifo)
                file.write(f"{reply}\n")


class _Lines:
    """Reads a pipe of which we hold the other end too, so that it never ends."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._rest = b""

    async def follow(self, take: Callable[[str], None]) -> None:
        while True:
            await trio.lowlevel.wait_readable(self._descriptor)
            self.drain(take)

    def drain(self, take: Callable[[str], None], last: bool = False) -> None:
        with suppress(BlockingIOError):
            self._rest += os.read(self._descriptor, 1 << 20)
        *lines, self._rest = self._rest.split(b"\n")
        for line in [*lines, self._rest] if last and self._rest else lines:
            take(os.fsdecode(line))
