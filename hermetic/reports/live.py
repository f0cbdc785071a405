"""The display at the foot of a terminal: a bar, and the recipes that are running."""

import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import TextIO

from rich.console import Console, Group
from rich.live import Live
from rich.progress_bar import ProgressBar
from rich.segment import Segment, Segments
from rich.table import Table
from rich.text import Text

from hermetic.report import printable

_FRAME_SECONDS = 0.1
_ROWS = 8


class Display:
    """Its own thread does all the drawing, so a thousand quick recipes cost only a few frames."""

    def __init__(self, stream: TextIO, colour: bool, counts: Callable[[], tuple[int, int]]) -> None:
        self._counts = counts  # done, planned
        self._lock = threading.Lock()
        self._running: dict[str, float] = {}
        self._pending: list[str] = []
        self._closing = threading.Event()
        self._console = Console(file=stream, force_terminal=True, color_system="auto" if colour else None)
        self._thread = threading.Thread(target=self._draw, name="progress", daemon=True)
        self._thread.start()

    def add(self, name: str) -> None:
        with self._lock:
            self._running[name] = time.monotonic()

    def remove(self, name: str) -> None:
        with self._lock:
            self._running.pop(name, None)

    def write(self, lines: str) -> None:
        """Put `lines`, as they are, above the display."""
        with self._lock:
            self._pending.append(lines)

    def close(self) -> None:
        self._closing.set()
        self._thread.join()

    def _draw(self) -> None:
        live = Live(
            console=self._console,
            auto_refresh=False,
            transient=True,
            redirect_stdout=False,
            redirect_stderr=False,
        )
        with suppress(OSError), live:
            last = False
            while not last:
                last = self._closing.wait(_FRAME_SECONDS)
                with self._lock:
                    lines, self._pending = "".join(self._pending), []
                    running = list(self._running.items())
                if lines:
                    self._console.print(Segments([Segment(lines)]), crop=False, end="")
                live.update(self._frame(running), refresh=True)

    def _frame(self, running: list[tuple[str, float]]) -> Group:
        done, planned = self._counts()
        total = max(planned, done + len(running))
        head = Table.grid(padding=(0, 1))
        head.add_row(ProgressBar(total, done, width=24), Text(f"{done:,}/{total:,}, {len(running)} running"))
        now = time.monotonic()
        rows = (f"{now - since:6.1f} s  {printable(name)}" for name, since in running[:_ROWS])
        return Group(head, *(Text(row, style="dim", no_wrap=True, overflow="ellipsis") for row in rows))
