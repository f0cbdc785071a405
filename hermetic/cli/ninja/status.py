"""A build's progress in ninja's form, which editors and CI systems parse."""

import os
import re
import shutil
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TextIO

from hermetic.cli.ninja.arguments import Arguments
from hermetic.errors import UsageError
from hermetic.graph import CONSOLE, Graph, Target
from hermetic.report import TargetResult, clean_log, printable
from hermetic.reports.terminal import RED, block, is_terminal, paint, wants_colour
from hermetic.reports.wording import HITS, RUNS

_PLACEHOLDER = re.compile(r"%(.?)", re.DOTALL)
_PLAIN_FAILURE = re.compile(r"exit\w* (?:with )?status \d+")  # FAILED has said as much
_LETTERS = "%ceEfopPrstuwW"


def status_format() -> str:
    text = os.environ.get("NINJA_STATUS", "[%f/%t] ")
    if unknown := [letter for letter in _PLACEHOLDER.findall(text) if not letter or letter not in _LETTERS]:
        raise UsageError(f"unknown placeholder '%{unknown[0]}' in $NINJA_STATUS; write a literal % as %%")
    return text


class Status:
    """Implements `Events`. The total starts as every step, and drops with each cache hit."""

    def __init__(
        self, arguments: Arguments, format: str, graph: Graph, steps: list[str], errors: TextIO
    ) -> None:
        self._arguments = arguments
        self._format = format
        self._graph = graph
        self._out = sys.stdout
        self._errors = errors
        self._overwrites = is_terminal(self._out) and not arguments.verbose
        self._colour = wants_colour(self._out) or os.environ.get("CLICOLOR_FORCE", "0") != "0"
        self._began = time.monotonic()
        self._pending = set(steps)
        self._running: set[str] = set()
        self.done = 0  # how many steps have run
        self._line_open = False
        self._held: list[str] | None = None  # while a console step has the terminal

    def planned(self, count: int) -> None: ...
    def restart(self, count: int) -> None: ...
    def reran(self, name: str, verdict: str) -> None: ...

    def output(self, target: str, lines: str) -> None:
        """As under ninja, a step's output is shown whole when it ends."""

    def started(self, name: str) -> None:
        target = self._graph.targets[name]
        self._pending.add(name)  # a missing edge can call for a step that was not asked for
        self._running.add(name)
        if self._overwrites or _has_console(target):
            self._status(target)

    def finished(self, result: TargetResult) -> None:
        target = self._graph.targets[result.name]
        self._pending.discard(result.name)
        self._running.discard(result.name)
        if result.status in HITS or not result.is_run:
            return
        if result.status == "failed" or result.status in RUNS or result.reasons:
            self.done += 1
            for reason in result.reasons if self._arguments.explain else ():
                self.close()
                print(printable(f"ninja explain: {result.name}: {reason}"), file=self._errors, flush=True)
            if self._arguments.dry_run or not _has_console(target):
                self._status(target)
        if result.status == "failed":
            self._lines([f"{paint('FAILED:', RED, self._colour)} {printable(result.name)}"])
            self._lines([printable(target.command[-1])] if target.command else [])
        if result.log:
            self._lines([clean_log(result.log, self._colour)])
        if result.status == "failed" and result.error and not _PLAIN_FAILURE.fullmatch(result.error):
            self._lines([f"hermetic: {printable(result.error)}"])

    def message(self, target: str | None, words: str) -> None:
        self._lines([clean_log(words, self._colour)])

    @contextmanager
    def paused(self) -> Iterator[None]:
        self.close()
        self._held = []
        try:
            yield
        finally:
            held, self._held = self._held, None
            self._write("".join(held or ()))

    def close(self) -> None:
        if self._line_open:
            self._line_open = False
            self._write("\n")

    def _status(self, target: Target) -> None:
        if self._arguments.quiet:
            return
        words = "" if self._arguments.verbose else target.description
        words = printable(words or (target.command[-1] if target.command else target.name), keep="\t")
        if target.in_place and target.in_place.outside and not self._arguments.dry_run:
            words += " (ran-outside)"
        prefix = _PLACEHOLDER.sub(lambda found: self._figure(found[1]), self._format)
        if self._overwrites and self._held is None and not _has_console(target):
            room = max(shutil.get_terminal_size().columns - len(prefix) - 1, 8)
            if len(words) > room:
                words = f"{words[: (room - 3) // 2]}...{words[-((room - 3) // 2) :]}"
            self._write(f"\r{prefix}{words}\x1b[K")
            self._line_open = True
        else:
            self._lines([prefix + words])

    def _figure(self, letter: str) -> str:
        finished, running = self.done, len(self._running)
        total = finished + len(self._pending)
        elapsed = time.monotonic() - self._began
        left = elapsed * (total - finished) / finished if finished else 0.0
        if letter in "pP":
            return f"{100 * finished // max(total, 1):3}%"
        if letter in "eE":
            return f"{elapsed if letter == 'e' else left:.3f}"
        if letter in "wW":
            return "{:02}:{:02}".format(*divmod(int(elapsed if letter == "w" else left), 60))
        if letter in "oc":
            return f"{finished / elapsed:.1f}"
        started = finished + running
        return str(
            {"f": finished, "t": total, "r": running, "s": started, "u": total - started}.get(letter, "%")
        )

    def _lines(self, lines: list[str]) -> None:
        if lines:
            self.close()
            self._write(block(lines))

    def _write(self, text: str) -> None:
        if self._held is not None:
            self._held.append(text)
        else:
            self._out.write(text)
            self._out.flush()


def _has_console(target: Target) -> bool:
    return bool(target.in_place and target.in_place.pool == CONSOLE)
