"""What one file server does: bulk reads, small requests, protocol calls, and the wait after a save."""

import json
import os
import statistics
import subprocess
import time
from pathlib import Path

from benchmarks import workloads
from benchmarks.tools import HERMETIC, JOBS, Hermetic, print_header, print_row

_TIMED = "began=$(date +%s%N); {}; echo $(($(date +%s%N) - began))"


def _native(folder: Path, script: str) -> float:
    return int(subprocess.check_output(["sh", "-ec", _TIMED.format(script)], cwd=folder)) / 1e9


def _sandboxed(folder: Path, script: str, copies: int = 1) -> float:
    """Seconds, by the recipe's own clock; of several at once, the slowest."""
    run = json.dumps(_TIMED.format(script) + " > $HERMETIC_OUT/time")
    tables = (f'[targets."//t{n}"]\ninputs = ["**"]\ncache = false\nrun = {run}\n' for n in range(copies))
    (folder / "hermetic.toml").write_text("".join(tables))
    subprocess.run([HERMETIC, "build", f"-j{copies}"], cwd=folder, check=True, stderr=subprocess.DEVNULL)
    return max(int((folder / f"hermetic-out/t{n}/time").read_text()) for n in range(copies)) / 1e9


def bulk_read(scratch: Path, rounds: int) -> None:
    with open(scratch / "big", "wb") as file:
        for _ in range(1024):
            file.write(os.urandom(1 << 20))
    script = "cat big > /dev/null"
    _sandboxed(scratch, script)  # hashes it
    pairs = [(_native(scratch, script), _sandboxed(scratch, script)) for _ in range(rounds)]
    native, sandboxed = (statistics.median(column) for column in zip(*pairs, strict=True))
    print_header("work", "native", "sandboxed")
    print_row("read 1 GiB", f"{native:.3f} s", f"{sandboxed:.3f} s ({sandboxed / native:.2f})")


def requests(scratch: Path, rounds: int) -> None:
    """Each look at a new missing name is one request, which the server also notes for the trace."""
    count = 20_000
    script = f"n=0; while [ $n -lt {count} ]; do [ ! -e missing$n ]; n=$((n + 1)); done"
    seconds = statistics.median(_sandboxed(scratch, script, JOBS) for _ in range(rounds))
    print_header("work", "requests a second")
    print_row(f"one file server, {JOBS} runs", f"{JOBS * count / seconds:,.0f}")


def calls(scratch: Path, rounds: int) -> None:
    count = 200
    script = f"for n in $(seq {count}); do hermetic config-get key default > /dev/null; done"
    seconds = statistics.median(_sandboxed(scratch, script) for _ in range(rounds))
    print_header("call", "time")
    print_row("`hermetic config-get`", f"{seconds / count * 1000:.1f} ms")


def watch(scratch: Path, rounds: int) -> None:
    print_header("targets", "from a save to the recipe's start")
    for count in (30, 5000):
        work = workloads.wide(count)
        work.steps[0] = workloads.Step(
            "f0.out", "date +%s%N > {output}; cat {inputs} > /dev/null", ("src/f0.txt",)
        )
        tool = Hermetic(scratch / str(count), work)
        waits = []
        with subprocess.Popen(
            [*tool.command(), "--watch"], cwd=tool.folder, stderr=subprocess.PIPE
        ) as watcher:
            assert watcher.stderr
            idle = (line for line in watcher.stderr if line.startswith(b"watching"))
            next(idle)
            for round_ in range(rounds):
                time.sleep(0.5)
                saved = time.time_ns()
                (tool.folder / "src/f0.txt").write_text(f"edit {round_}\n")
                next(idle)
                waits.append((int(tool.output("f0.out").read_text()) - saved) / 1e6)
            watcher.terminate()
        print_row(f"{count:,}", f"{statistics.median(waits):.0f} ms")
