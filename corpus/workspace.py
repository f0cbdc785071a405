"""The folder in which a project is built, and the commands that run there."""

import os
import shlex
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

_TIMEOUT = 900  # seconds for one command, so that a hang costs one project and not the run


class TrialError(Exception):
    """A project did not give what it must."""


def expect(holds: object, problem: str) -> None:
    if not holds:
        raise TrialError(problem)


class Workspace:
    """Every run of a project uses the same paths, since builds write their paths into their files."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.log = folder / "log"
        self.pristine = folder / "pristine"
        self.work = folder / "work"
        self.checkout = self.work / "src"
        self.destdir = self.work / "destdir"
        self.tool = self.work / "build-tool"  # starts the plain tool or its stand-in
        self.environment = _environment(self.work / "home")

    def clear(self) -> None:
        shutil.rmtree(self.work, ignore_errors=True)
        for folder in (self.destdir, Path(self.environment["HOME"])):
            folder.mkdir(parents=True)

    def reset(self, program: str) -> None:
        """Lays out an unbuilt checkout, with `program` as its build tool."""
        self.clear()
        shutil.copytree(self.pristine, self.checkout, symlinks=True)
        self.tool.write_text(f'#!/bin/sh\nexec {shlex.quote(program)} "$@"\n')
        self.tool.chmod(0o755)
        self.note(f"# a new checkout, for {program}")

    def keep_as(self, name: str) -> None:
        shutil.rmtree(self.folder / name, ignore_errors=True)
        self.work.rename(self.folder / name)

    @contextmanager
    def set_aside(self) -> Iterator[None]:
        """Frees the paths for another run, and then puts the present tree back."""
        self.keep_as("aside")
        try:
            yield
        finally:
            shutil.rmtree(self.work, ignore_errors=True)
            (self.folder / "aside").rename(self.work)

    def note(self, text: str) -> None:
        with open(self.log, "a") as log:
            print(text, file=log)

    def run(self, command: Sequence[str]) -> subprocess.CompletedProcess[str]:
        """Runs in the checkout, and adds to the log."""
        self.note(f"$ {shlex.join(command)}")
        # Files, because a pipe would stay open for as long as any helper that the command left.
        with open(self.log, "a") as log, tempfile.TemporaryFile("w+", errors="replace") as stdout:
            process = subprocess.Popen(
                command,
                cwd=self.checkout,
                env=self.environment,
                stdin=subprocess.DEVNULL,
                stdout=stdout,
                stderr=log,
                start_new_session=True,
            )
            try:
                process.wait(_TIMEOUT)
            except subprocess.TimeoutExpired:
                raise TrialError(f"{shlex.join(command)} still ran after {_TIMEOUT} s") from None
            finally:
                if process.poll() is None:
                    os.killpg(process.pid, signal.SIGKILL)
                    process.wait()
            stdout.seek(0)
            text = stdout.read()
        self.note(f"{text[-100_000:]}# exit status {process.returncode}\n")
        return subprocess.CompletedProcess(command, process.returncode, text)

    def must(self, command: Sequence[str]) -> None:
        status = self.run(command).returncode
        expect(status == 0, f"{shlex.join(command)} exited with {status}")


def _environment(home: Path) -> dict[str, str]:
    """Leaves out the caller's CFLAGS, MAKEFLAGS and caches, and takes chance out of the tools' files."""
    return {
        "PATH": os.environ["PATH"],
        "HOME": str(home),
        "LANG": "C.UTF-8",
        "HERMETIC_SERVER": "off",
        "SOURCE_DATE_EPOCH": "1700000000",
        "PYTHONHASHSEED": "0",  # Meson pickles sets
        "CARGO_INCREMENTAL": "0",  # its folders have random names
        "CARGO_NET_OFFLINE": "true",
        "GOPROXY": "off",
        "RUSTUP_HOME": os.environ.get("RUSTUP_HOME", os.path.expanduser("~/.rustup")),
    }
