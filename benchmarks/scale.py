"""How time, store and memory grow with the graph and with the workspace."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple

from benchmarks import workloads
from benchmarks.tools import JOBS, Hermetic, Served, print_header, print_row


class Cost(NamedTuple):
    seconds: float
    store: float  # MB
    memory: float  # MB: the peak of the coordinator, its file server and its launcher together


def _resident(pid: int, depth: int = 2) -> int:
    with suppress(OSError):
        pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
        children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split() if depth else []
        return pages * os.sysconf("SC_PAGESIZE") + sum(_resident(int(child), depth - 1) for child in children)
    return 0


def _cost(tool: Hermetic) -> Cost:
    began, peak = time.perf_counter(), 0
    build = subprocess.Popen(tool.command(), cwd=tool.folder, stderr=subprocess.DEVNULL)
    while build.poll() is None:
        peak = max(peak, _resident(build.pid))
        time.sleep(0.05)
    if build.returncode:
        sys.exit(f"the build in {tool.folder} failed")
    seconds = time.perf_counter() - began
    store = sum(path.lstat().st_size for path in (tool.folder / ".hermetic").rglob("*") if path.is_file())
    return Cost(seconds, store / 1e6, peak / 1e6)


def growth(scratch: Path, rounds: int) -> None:
    """One round each: a cold build of 10,000 targets is its own average."""
    print_header("cold", "1,000 targets", "10,000 targets", "time grows", "store grows")
    for shape in (workloads.wide, workloads.chain):
        small, large = (_cost(Hermetic(scratch / f"{shape.__name__}{n}", shape(n))) for n in (1000, 10_000))
        cells = (
            f"{cost.seconds:.1f} s, store {cost.store:.1f} MB, {cost.memory:.0f} MB resident"
            for cost in (small, large)
        )
        print_row(
            shape.__name__, *cells, f"{large.seconds / small.seconds:.1f}", f"{large.store / small.store:.1f}"
        )


def idle_files(scratch: Path, rounds: int) -> None:
    """20 steps: alone, beside 100,000 files that none uses, and each granted 50,000 of those."""
    work = workloads.wide(20)
    crowd = {f"{half}/d{n // 500}/f{n}": b"" for half in ("granted", "other") for n in range(50_000)}
    granted = [
        workloads.Step(step.output, step.command, step.sources, headers=("granted/**",))
        for step in work.steps
    ]
    tools = {
        "alone": Hermetic(scratch / "alone", work),
        "beside 100,000 unused files": Hermetic(
            scratch / "beside", workloads.Workload(work.files | crowd, work.steps)
        ),
        "each granted 50,000 files": Hermetic(
            scratch / "granted", workloads.Workload(work.files | crowd, granted)
        ),
    }
    times: dict[str, list[tuple[float, float]]] = {title: [] for title in tools}
    for _ in range(rounds):
        for title, tool in tools.items():
            tool.clean()
            os.sync()
            times[title].append((tool.build(), tool.build()))
    print_header("20 steps", "cold", "no-op")
    medians = {
        title: [statistics.median(column) for column in zip(*pairs, strict=True)]
        for title, pairs in times.items()
    }
    for title, row in medians.items():
        cells = (
            f"{seconds:.3f} s ({seconds / base:.2f})"
            for seconds, base in zip(row, medians["alone"], strict=True)
        )
        print_row(title, *cells)


def _processor_seconds(pid: int) -> tuple[float, float]:
    """In its own code and in the kernel, without its children."""
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return int(user) / os.sysconf("SC_CLK_TCK"), int(system) / os.sysconf("SC_CLK_TCK")


def coordinator(scratch: Path, rounds: int) -> None:
    """The server is the coordinator's process, and has done its imports by the time that it is measured."""
    count = 2000
    with closing(Served(scratch, workloads.wide(count))) as tool:
        tool.call(*tool.command(), "f0.out")
        before = _processor_seconds(pid := tool.server_pid())
        tool.build()
        user, system = (
            (now - then) / count * 1000 for now, then in zip(_processor_seconds(pid), before, strict=True)
        )
    print_header("the coordinator's processor time", "in all", "its own code", "the kernel")
    print_row(
        f"for each of {count:,} runs, {JOBS} jobs", *(f"{ms:.2f} ms" for ms in (user + system, user, system))
    )


def memory(scratch: Path, rounds: int) -> None:
    marks = (1, 250, 500, 750, 1000)
    print_header("resident: the server (with its sandbox)", *(f"after {mark:,} edits" for mark in marks))
    for count in (30, 5000):
        with closing(Served(scratch / str(count), workloads.wide(count))) as tool:
            tool.build()
            cells = []
            for edit in range(1, marks[-1] + 1):
                (tool.folder / f"src/f{edit % count}.txt").write_text(f"edit {edit}\n")
                tool.call(*tool.command())
                if edit in marks:
                    alone, together = (_resident(tool.server_pid(), depth) / 1e6 for depth in (0, 3))
                    cells.append(f"{alone:.0f} MB ({together:.0f})")
        print_row(f"{count:,} steps", *cells)
