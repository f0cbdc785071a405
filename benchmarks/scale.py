"""How time, store and memory grow with the graph and with the workspace."""

import os
import statistics
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from benchmarks import workloads
from benchmarks.tools import Hermetic


class Cost(NamedTuple):
    seconds: float
    store: float  # MB
    memory: float  # MB: the peak of the coordinator, its server and its launcher together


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
    print("| cold | 1,000 targets | 10,000 targets | time grows | store grows |\n" + "| --- " * 5 + "|")
    for shape in (workloads.wide, workloads.chain):
        small, large = (_cost(Hermetic(scratch / f"{shape.__name__}{n}", shape(n))) for n in (1000, 10_000))
        cells = (
            f"{cost.seconds:.1f} s, store {cost.store:.1f} MB, {cost.memory:.0f} MB resident"
            for cost in (small, large)
        )
        ratios = f"{large.seconds / small.seconds:.1f} | {large.store / small.store:.1f}"
        print(f"| {shape.__name__} | {' | '.join(cells)} | {ratios} |", flush=True)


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
    print("| 20 steps | cold | no-op |\n| --- | --- | --- |")
    medians = {
        title: [statistics.median(column) for column in zip(*pairs, strict=True)]
        for title, pairs in times.items()
    }
    for title, row in medians.items():
        cells = (
            f"{seconds:.3f} s ({seconds / base:.2f})"
            for seconds, base in zip(row, medians["alone"], strict=True)
        )
        print(f"| {title} | {' | '.join(cells)} |")
