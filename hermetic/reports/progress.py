"""What is shown while a build goes on. Call it from one thread; each call writes whole lines at once."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, TextIO

from hermetic.report import TargetResult
from hermetic.reports import text
from hermetic.reports.terminal import is_terminal, wants_colour

if TYPE_CHECKING:
    from hermetic.reports.live import Display


class Progress:
    """A line for each target that finishes. On a terminal, a live display stays below those lines."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._colour = wants_colour(stream)
        self._terminal = is_terminal(stream)
        self._display: Display | None = None
        self._planned = 0
        self._done = 0
        self._speaker: str | None = None  # the running target whose output was shown last

    def planned(self, count: int) -> None:
        """How many calls of `finished` to expect in all. Call it again when more targets turn up."""
        self._planned = count

    def restart(self, count: int) -> None:
        """Count from nothing again, for the reruns of `verify`."""
        self._done, self._planned = 0, count

    def started(self, name: str) -> None:
        if self._terminal and not self._display:
            from hermetic.reports.live import Display  # rich loads more slowly than a no-op build runs

            self._display = Display(self._stream, self._colour, lambda: (self._done, self._planned))
        if self._display:
            self._display.add(name)

    def finished(self, result: TargetResult) -> None:
        self._end(result.name, text.finished(result, self._colour))

    def reran(self, name: str, verdict: str) -> None:
        self._end(name, text.reran(name, verdict, self._colour))

    def message(self, target: str | None, words: str) -> None:
        self._write(text.message(target, words, self._colour))

    def output(self, target: str, lines: str) -> None:
        """Whole lines from a recipe that is still running."""
        self._write(text.output(None if target == self._speaker else target, lines, self._colour))
        self._speaker = target

    def close(self) -> None:
        if self._display:
            with suppress(OSError):
                self._display.close()
            self._display = None

    def _end(self, name: str, lines: str) -> None:
        self._done += 1
        if self._display:
            self._display.remove(name)
        self._write(lines)

    def _write(self, lines: str) -> None:
        if not lines:
            return
        self._speaker = None
        with suppress(OSError):  # a reader that has gone away does not stop the build
            if self._display:
                self._display.write(lines)
            else:
                self._stream.write(lines)
                self._stream.flush()


@contextmanager
def progress(stream: TextIO) -> Iterator[Progress]:
    shown = Progress(stream)
    try:
        yield shown
    finally:
        shown.close()
