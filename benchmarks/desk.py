"""The stand-ins at the desk, against the plain tools: edits, a large link, and graphs of growing size."""

import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks import workloads
from benchmarks.rivals import edit, no_op, row, table
from benchmarks.tools import HERMETIC, JOBS, Ninja, Tool, print_header, print_row
from benchmarks.workloads import Step, Workload
from corpus import sources


class Make(Tool):
    name = program = "make"
    words: tuple[str, ...] = ()

    def describe(self) -> None:
        """With a phony rule that prints, as most makefiles have."""
        rules = (
            f"{step.output}: {' '.join(step.sources + step.deps)}\n\t{step.plain.replace('$', '$$')}\n"
            for step in self.steps
        )
        goals = " ".join(step.output for step in self.steps)
        (self.folder / "Makefile").write_text(f".PHONY: all\nall: {goals}\n\t@echo done\n{''.join(rules)}")

    def command(self) -> list[str]:
        return [self.program, f"-j{JOBS}", *self.words]


class HermeticMake(Make):
    name, program = "hermetic-make", f"{HERMETIC}-make"


class HermeticNinja(Ninja):
    name = "hermetic-ninja"

    def command(self) -> list[str]:
        return [f"{HERMETIC}-ninja", f"-j{JOBS}"]


class _LuaMake(Make):
    words = ("linux",)

    def describe(self) -> None:
        """Lua brings its own."""


class _LuaHermetic(_LuaMake):
    name, program = HermeticMake.name, HermeticMake.program


class _WithoutBuiltInRules(HermeticMake):
    """make's own search among them grows faster than the graph."""

    words = ("-r",)


def make(scratch: Path, rounds: int) -> None:
    sources.debian("lua5.4", scratch / "downloads", release := scratch / "release")
    files = {
        str(path.relative_to(release)): path.read_bytes() for path in release.rglob("*") if path.is_file()
    }
    with table(scratch / "lua", (_LuaMake, _LuaHermetic), Workload(files, [Step("src/lua", "")])) as tools:
        row("Lua, no-op", tools, no_op, rounds)
        row("Lua, one small file edited", tools, edit("src/lzio.c", "src/lua"), rounds)
    print()
    with table(scratch / "few", (Make, HermeticMake), workloads.wide(10)) as tools:
        row("10 rules and a phony `@echo`, no-op", tools, no_op, rounds)
    print()
    with table(scratch / "many", (Make, HermeticMake), workloads.wide(3000)) as tools:
        row("3,000 rules, one edit", tools, edit("src/f0.txt", "f0.out"), 1)


def link(scratch: Path, rounds: int) -> None:
    files = {
        f"data{n}.s": f'.data\n.incbin "noise{n}"\n.section .note.GNU-stack,""\n'.encode() for n in range(20)
    }
    files |= {f"noise{n}": os.urandom(10**7) for n in range(20)} | {
        "main.c": b"int main(void) { return 0; }\n"
    }
    objects = [Step(f"{name}.o", "cc -c {inputs} -o {output}", (name,)) for name in files if "." in name]
    program = Step("program", "cc {inputs} -o {output}", deps=tuple(step.output for step in objects))
    with table(scratch, (Make, HermeticMake), Workload(files, [*objects, program])) as tools:
        row("a link of 200 MB", tools, edit("main.c", "program"), 1)


def growth(scratch: Path, rounds: int) -> None:
    print_header("time and peak memory", "cold", "one edit")
    for kind in (_WithoutBuiltInRules, HermeticNinja):
        for count in (3000, 30_000):
            tool = kind(scratch / f"{kind.name}-{count}", workloads.wide(count))
            cold = _cost(tool)
            (tool.folder / "src/f0.txt").write_text("edited\n")
            print_row(f"{kind.name}, {count:,} rules", cold, _cost(tool))
            shutil.rmtree(tool.folder)


def _cost(tool: Tool) -> str:
    began, build = (
        time.perf_counter(),
        subprocess.Popen(tool.command(), cwd=tool.folder, stdout=subprocess.DEVNULL),
    )
    _, status, usage = os.wait4(build.pid, 0)
    if status:
        sys.exit(f"the build in {tool.folder} failed")
    return f"{time.perf_counter() - began:.1f} s, {usage.ru_maxrss // 1024} MB"
