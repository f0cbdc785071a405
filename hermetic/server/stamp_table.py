"""The stamps that a session checks before each build. If there are many, a helper process checks half.

The helper lives on between builds, since forking a large server would cost most of what it saves.
"""

import marshal
import os
import subprocess
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from hermetic.noop.stamps import MANY, Brief, moved

_START = "import sys; sys.path.append(sys.argv[1]); from hermetic.server.stamp_table import assist; assist()"


class StampTable:
    def __init__(self) -> None:
        self._halves: tuple[dict[str, Brief], dict[str, Brief]] = ({}, {})  # ours, and the helper's
        self._helper: subprocess.Popen[bytes] | None = None
        self._unsent: set[str] = set()

    def put(self, path: str, stamp: Brief) -> None:
        self._half_to_change(path)[path] = stamp

    def discard(self, path: str) -> None:
        if path in self._halves[_half_of(path)]:
            del self._half_to_change(path)[path]

    def _half_to_change(self, path: str) -> dict[str, Brief]:
        if half := _half_of(path):
            self._unsent.add(path)
        return self._halves[half]

    def share(self) -> None:
        """Bring the helper up to date, and start it if it is worth it."""
        if not self._helper and len(self._halves[1]) * 2 > MANY and len(os.sched_getaffinity(0)) > 1:
            self._unsent = set(self._halves[1])
            with suppress(OSError):
                self._helper = subprocess.Popen(
                    [sys.executable, "-I", "-S", "-X", "utf8", "-c", _START, __file__.rsplit("/", 3)[0]],
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    stderr=subprocess.DEVNULL,
                    cwd="/",
                    env={name: value for name, value in os.environ.items() if name == "LD_LIBRARY_PATH"},
                    start_new_session=True,  # Ctrl-C is for us to handle
                )
        self._send(check=False)

    def moved(self, meanwhile: Callable[[], None]) -> list[str]:
        """The paths that have another stamp now. `meanwhile` is more work for us while the helper checks."""
        ours, theirs = self._halves
        try:
            self._send(check=True)
            meanwhile()
            found = moved(ours.items())
            if self._helper and self._helper.stdout:
                with suppress(EOFError):
                    return found + list(_receive(self._helper.stdout))
                self.close()
        except BaseException:  # its answer would be taken for the next one
            self.close()
            raise
        return found + moved(theirs.items())

    def _send(self, check: bool) -> None:
        theirs, paths, self._unsent = self._halves[1], self._unsent, set()
        if self._helper and self._helper.stdin:
            changed = {path: theirs[path] for path in paths if path in theirs}
            try:
                _send(self._helper.stdin, (changed, paths - changed.keys(), check))
            except OSError:
                self.close()

    def close(self) -> None:
        helper, self._helper = self._helper, None
        if helper:
            with suppress(OSError), helper:
                helper.kill()


def _half_of(path: str) -> bool:
    return hash(path) % 2 == 0


def assist() -> None:
    """The helper's process. It ends when its input does."""
    stamps: dict[str, Brief] = {}
    with suppress(EOFError, OSError):
        while True:
            changed, removed, check = _receive(sys.stdin.buffer)
            stamps |= changed
            for path in removed:
                stamps.pop(path, None)
            if check:
                _send(sys.stdout.buffer, moved(stamps.items()))


def _send(stream: Any, message: Any) -> None:
    marshal.dump(marshal.dumps(message), stream)  # as one string, which is read in one call
    stream.flush()


def _receive(stream: Any) -> Any:
    return marshal.loads(marshal.load(stream))
