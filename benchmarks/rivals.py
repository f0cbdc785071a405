"""The same commands under ninja, tup, Bazel and hermetic, taking turns."""

import itertools
import os
import statistics
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from benchmarks import workloads
from benchmarks.tools import Bazel, Hermetic, Ninja, Served, Tool, Tup, print_header, print_row
from benchmarks.under_cmake import CMake, CMakeHermetic

QUICK_ROUNDS = 5

_edits = itertools.count()


def cold(tool: Tool) -> float:
    tool.clean()
    os.sync()
    return tool.build()


def no_op(tool: Tool) -> float:
    os.sync()
    return tool.build()


def edit(source: str, product: str) -> Callable[[Tool], float]:
    """Each edit is new to every cache, and must reach the output `product`."""

    def timed(tool: Tool) -> float:
        symbol = f"edit_{next(_edits)}"
        if isinstance(tool, Tup):  # it compares whole seconds
            time.sleep(max(int((tool.folder / source).stat().st_mtime) + 1.02 - time.time(), 0))
        with open(tool.folder / source, "a") as file:
            file.write(f"int {symbol};\n")
        os.sync()
        seconds = tool.build()
        if symbol.encode() not in tool.output(product).read_bytes():
            sys.exit(f"{tool.name} missed an edit of {source}")
        return seconds

    return timed


@contextmanager
def table(folder: Path, kinds: Sequence[type[Tool]], workload: workloads.Workload) -> Iterator[list[Tool]]:
    """The first tool is the one that the others are compared with."""
    print_header("work", *(kind.name for kind in kinds))
    with ExitStack() as stack:
        tools = [kind(folder / kind.__name__, workload) for kind in kinds]
        for tool in tools:
            stack.callback(tool.close)
        yield tools


def row(title: str, tools: list[Tool], timed: Callable[[Tool], float], rounds: int) -> None:
    if timed is cold:
        timed_tools = [tool for tool in tools if not tool.uses_server]  # a server leaves with its store
    else:
        timed_tools, rounds = tools, rounds * QUICK_ROUNDS
    for tool in timed_tools:
        if not tool.has_built and (timed is not cold or isinstance(tool, Bazel)):  # whose server must start
            tool.build()
    times: dict[Tool, list[float]] = {tool: [] for tool in timed_tools}
    for round_ in range(rounds):
        first = round_ % len(timed_tools)  # so that no tool always comes first
        for tool in timed_tools[first:] + timed_tools[:first]:
            times[tool].append(timed(tool))
    medians = {tool: statistics.median(seconds) for tool, seconds in times.items()}
    cells = {
        tool: f"{seconds:.3f} s ({seconds / medians[tools[0]]:.2f})" for tool, seconds in medians.items()
    }
    print_row(title, *(cells.get(tool, "") for tool in tools))


def lua(scratch: Path, rounds: int) -> None:
    with table(scratch, (Ninja, Tup, Bazel, Hermetic, Served), workloads.lua(scratch)) as tools:
        row("Lua, cold", tools, cold, rounds)
        row("Lua, no-op", tools, no_op, rounds)
        row("Lua, one small file edited", tools, edit("src/lzio.c", "lua"), rounds)


def tiny(scratch: Path, rounds: int) -> None:
    with table(scratch, (Ninja, Tup, Hermetic), workloads.tiny_compiles(500)) as tools:
        row("500 one-line C files, cold", tools, cold, rounds)


def many(scratch: Path, rounds: int) -> None:
    with table(scratch, (Ninja, Hermetic, Served), workloads.wide(5000)) as tools:
        row("5,000 steps, no-op", tools, no_op, rounds)
        row("5,000 steps, one edit", tools, edit("src/f0.txt", "f0.out"), rounds)


def cmake(scratch: Path, rounds: int) -> None:
    version, workload = workloads.libuv(scratch)
    with table(scratch, (CMake, CMakeHermetic), workload) as tools:
        assert isinstance(tools[0], CMake)
        row(f"libuv {version}, {tools[0].count_steps()} steps, cold", tools, cold, rounds)
        row("libuv, no-op", tools, no_op, rounds)
        row("libuv, one test edited", tools, edit("test/test-env-vars.c", "uv_run_tests"), rounds)
