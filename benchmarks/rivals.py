"""The same commands under ninja, tup, Bazel and hermetic, taking turns."""

import itertools
import os
import statistics
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from benchmarks import workloads
from benchmarks.tools import Bazel, Hermetic, Ninja, Tool, Tup

TOOLS = (Ninja, Tup, Bazel, Hermetic)

_edits = itertools.count()


def _cold(tool: Tool) -> None:
    tool.clean()


def _untouched(tool: Tool) -> None:
    pass


def _edit(tool: Tool) -> None:
    with open(tool.folder / "src/lzio.c", "a") as file:
        file.write(f"int edit_{next(_edits)};\n")


@contextmanager
def _warmed(folder: Path, workload: workloads.Workload) -> Iterator[list[Tool]]:
    tools: list[Tool] = [kind(folder / kind.name, workload) for kind in TOOLS]
    try:
        for tool in tools:
            tool.build()
        yield tools
    finally:
        for tool in tools:
            tool.close()


def _row(title: str, tools: list[Tool], prepare: Callable[[Tool], None], rounds: int) -> None:
    times: dict[str, list[float]] = {tool.name: [] for tool in tools}
    for round_ in range(rounds):
        first = round_ % len(tools)  # so that no tool always follows the same one
        for tool in tools[first:] + tools[:first]:
            prepare(tool)
            os.sync()
            times[tool.name].append(tool.build())
    medians = {name: statistics.median(seconds) for name, seconds in times.items()}
    cells = (f"{seconds:.3f} s ({seconds / medians[Ninja.name]:.2f})" for seconds in medians.values())
    print(
        f"| {title} | {' | '.join(cells)} | {medians[Hermetic.name] / medians[Bazel.name]:.2f} |", flush=True
    )


def _header() -> None:
    print(f"| median (ratio to ninja) | {' | '.join(kind.name for kind in TOOLS)} | hermetic / Bazel |")
    print("| --- " * (len(TOOLS) + 2) + "|")


def lua(scratch: Path, rounds: int) -> None:
    _header()
    with _warmed(scratch, workloads.lua(scratch)) as tools:
        _row("Lua, cold", tools, _cold, rounds)
        _row("Lua, no-op", tools, _untouched, rounds)
        _row("Lua, one small file edited", tools, _edit, rounds)


def tiny(scratch: Path, rounds: int) -> None:
    _header()
    with _warmed(scratch, workloads.tiny_compiles(500)) as tools:
        _row("500 one-line C files, cold", tools, _cold, rounds)


def many(scratch: Path, rounds: int) -> None:
    _header()
    with _warmed(scratch, workloads.wide(5000)) as tools:
        _row("5,000 steps, no-op", tools, _untouched, rounds)
