"""Lua's own makefiles, under plain make and under hermetic, taking turns."""

import os
import shutil
import statistics
from pathlib import Path

from benchmarks.tools import HERMETIC, JOBS, Tool, print_header, print_row
from benchmarks.workloads import Step, Workload
from corpus import sources


class _Make(Tool):
    name = "make"

    def describe(self) -> None:
        """Lua brings its own."""

    def command(self) -> list[str]:
        return ["make", f"-j{JOBS}", "linux"]

    def clean(self) -> None:
        self.call("make", "clean")
        shutil.rmtree(self.folder / ".hermetic", ignore_errors=True)


class _Hermetic(_Make):
    name = "hermetic"

    def command(self) -> list[str]:
        return [HERMETIC, "build", "--mode", "record", "-f", "Makefile", f"-j{JOBS}", "linux"]


def lua(scratch: Path, rounds: int) -> None:
    release = scratch / "release"
    version = sources.debian("lua5.4", scratch / "downloads", release)
    files = {
        str(path.relative_to(release)): path.read_bytes() for path in release.rglob("*") if path.is_file()
    }
    workload = Workload(files, [Step("src/lua", "")])
    tools = [kind(scratch / kind.name, workload) for kind in (_Make, _Hermetic)]
    cold, no_op = ({tool.name: list[float]() for tool in tools} for _ in range(2))
    for round_ in range(rounds):
        for tool in tools[:: -1 if round_ % 2 else 1]:
            tool.clean()
            os.sync()
            cold[tool.name].append(tool.build())
            no_op[tool.name].append(tool.build())
    print_header(f"Lua {version}, median", "make", "hermetic", "ratio", "difference")
    for title, times in (("cold", cold), ("no-op", no_op)):
        plain, ours = map(statistics.median, times.values())
        print_row(title, f"{plain:.3f} s", f"{ours:.3f} s", f"{ours / plain:.2f}", f"{ours - plain:+.3f} s")
