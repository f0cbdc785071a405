"""Hold a recipe at a chosen line while the test changes the world around it."""

import os
import subprocess
import tempfile
from contextlib import suppress

from tests.sandbox.processes import family, open_files
from tests.workspace import Result

_FIFO = "/tmp/.barrier"
_WORD = "at-the-barrier"
BARRIER = f"(mkfifo {_FIFO}; exec 9<>{_FIFO}; hermetic log {_WORD}; read -r _ <&9; rm {_FIFO})"


class Held:
    """A build whose recipes stop at each BARRIER. Entering waits for the first one."""

    def __init__(self, ws, *args, **options):
        self._stdout = tempfile.TemporaryFile()  # noqa: SIM115
        self._stderr = b""
        self.process = ws.start("build", "--json", *args, stdout=self._stdout, **options)
        self.pid = self.process.pid

    def __enter__(self):
        self.reach()
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()

    def _read_to_barrier(self):
        for line in self.process.stderr:
            self._stderr += line
            if _WORD.encode() in line:
                return True
        return False

    def reach(self):
        assert self._read_to_barrier(), self._stderr

    def release(self):
        fifos = {}
        for pid in (pid for pid in family(self.pid) if open_files(pid).get(9) == _FIFO):
            with suppress(OSError):
                fifo = os.open(f"/proc/{pid}/fd/9", os.O_WRONLY | os.O_NONBLOCK)
                if fifos.setdefault(os.fstat(fifo)[1:3], fifo) != fifo:  # inode and device
                    os.close(fifo)
        for fifo in fifos.values():
            with suppress(BrokenPipeError):
                os.write(fifo, b"\n")
            os.close(fifo)

    def advance(self):
        self.release()
        self.reach()

    def finish(self, code=0):
        """Let it through this barrier and all later ones."""
        self.release()
        return self.wait(code)

    def wait(self, code):
        """For a build that should end with its recipe still held."""
        while self._read_to_barrier():
            self.release()
        self.process.wait()
        self.process.stderr.close()
        with self._stdout as stdout:
            stdout.seek(0)
            ended = subprocess.CompletedProcess((), self.process.returncode, stdout.read(), self._stderr)
        result = Result(ended)
        assert "Traceback" not in result.stderr, result.stderr
        assert code in (None, result.code), f"exit {result.code}, not {code}\n{result.stderr}"
        return result


def build_through(ws, *args, code=0, **options):
    """Build, stopping at no barrier."""
    return Held(ws, *args, **options).wait(code)
