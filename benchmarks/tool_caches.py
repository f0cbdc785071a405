"""A rebuild after one edit with cargo, Go and mypy: plainly, and under the manifest that `init` writes."""

import itertools
import os
import shutil
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks import workloads
from benchmarks.tools import HERMETIC, JOBS, Hermetic, Ninja

PACKAGES, FUNCTIONS = 12, 50

_edits = itertools.count()


@dataclass(frozen=True)
class Project:
    name: str
    files: dict[str, str]
    command: tuple[str, ...]
    edited: str  # a pattern; each rebuild follows an edit of the next file that matches
    addition: str  # a definition to append, with {} for a new number


def _cargo() -> Project:
    names = [f"part{number}" for number in range(PACKAGES)]
    function = "pub fn f{0}(n: u64) -> String {{ (0..n).map(|i| (i ^ {0}).to_string()).collect() }}\n"
    package = '[package]\nname = "{}"\nversion = "1.0.0"\nedition = "2021"\n'
    paths = "".join(f'{name} = {{ path = "{name}" }}\n' for name in names)
    calls = "".join(f'println!("{{}}", {name}::f1(3));' for name in names)
    files = {
        "Cargo.toml": f"{package.format('app')}[dependencies]\n{paths}",
        "src/main.rs": f"fn main() {{{calls}}}\n",
    }
    for name in names:
        files[f"{name}/Cargo.toml"] = package.format(name)
        files[f"{name}/src/lib.rs"] = "".join(map(function.format, range(FUNCTIONS)))
    return Project(
        "cargo", files, ("cargo", "build", "--offline"), "part*/src/lib.rs", "pub fn edit{}() {{}}\n"
    )


def _go() -> Project:
    names = [f"part{number}" for number in range(PACKAGES)]
    function = 'func F{0}(n int) string {{ return fmt.Sprintf("%d", n^{0}) }}\n'
    imports = "".join(f'import "app/{name}"\n' for name in names)
    calls = "".join(f"println({name}.F1(3)); " for name in names)
    files = {
        "go.mod": "module app\ngo 1.19\n",
        "main.go": f"package main\n{imports}func main() {{ {calls}}}\n",
    }
    for name in names:
        functions = "".join(map(function.format, range(FUNCTIONS)))
        files[f"{name}/part.go"] = f'package {name}\nimport "fmt"\n{functions}'
    return Project("Go", files, ("go", "build", "-o", "app", "."), "part*/part.go", "func Edit{}() {{}}\n")


def _mypy() -> Project:
    """On a copy of a real package, click."""
    import click

    sources = Path(click.__file__).parent.glob("*.py")
    files = {f"click/{path.name}": path.read_text() for path in sources}
    files["app.py"] = "import click\n\nclick.echo('hello')\n"
    command = (sys.executable, "-m", "mypy", "--follow-imports=silent", "--ignore-missing-imports", "app.py")
    return Project("mypy", files, command, "app.py", "edit{} = 1\n")


def _call(command: Sequence[str], folder: Path, env: dict[str, str]) -> None:
    done = subprocess.run(command, cwd=folder, env=os.environ | env, capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{' '.join(command)} failed in {folder}:\n{(done.stdout + done.stderr)[-3000:]}")


@dataclass(frozen=True)
class _Side:
    """One copy of a project, and how to build it."""

    files: Iterator[Path]
    addition: str
    build: Callable[[], object]

    def rebuild(self) -> float:
        with open(next(self.files), "a") as stream:
            stream.write(self.addition.format(next(_edits)))
        os.sync()
        began = time.perf_counter()
        self.build()
        return time.perf_counter() - began


def _in_turn(folder: Path, pattern: str) -> Iterator[Path]:
    return itertools.cycle(sorted(folder.glob(pattern)))


def _medians(plain: _Side, ours: _Side, rounds: int) -> tuple[float, float]:
    """The two take turns to go first. The first rebuild of each is not counted."""
    times: dict[_Side, list[float]] = {plain: [], ours: []}
    for round_ in range(rounds + 1):
        for side in (plain, ours) if round_ % 2 else (ours, plain):
            times[side].append(side.rebuild())
    return statistics.median(times[plain][1:]), statistics.median(times[ours][1:])


def _sides(project: Project, scratch: Path) -> tuple[_Side, _Side]:
    plain, ours = scratch / project.name / "plain", scratch / project.name / "hermetic"
    for path, text in project.files.items():
        (plain / path).parent.mkdir(parents=True, exist_ok=True)
        (plain / path).write_text(text)
    env = {"GOCACHE": str(scratch / "go-cache")}
    _call(project.command, plain, env)
    shutil.copytree(plain, ours, ignore=shutil.ignore_patterns("target", ".mypy_cache", "app"))
    _call((HERMETIC, "init", "--", *project.command), ours, {})
    return (
        _Side(_in_turn(plain, project.edited), project.addition, lambda: _call(project.command, plain, env)),
        _Side(
            _in_turn(ours, project.edited),
            project.addition,
            lambda: _call((HERMETIC, "build", f"-j{JOBS}"), ours, {}),
        ),
    )


def _lua_cost(scratch: Path, rounds: int) -> float:
    """What hermetic adds to ninja's time for one edit of Lua."""
    workload = workloads.lua(scratch)
    tools = [kind(scratch / kind.name, workload) for kind in (Ninja, Hermetic)]
    for tool in tools:
        tool.build()
    ninja, ours = (_Side(_in_turn(tool.folder, "src/lzio.c"), "int edit_{};\n", tool.build) for tool in tools)
    plain_seconds, our_seconds = _medians(ninja, ours, rounds)
    return our_seconds - plain_seconds


def edit(scratch: Path, rounds: int) -> None:
    cost = _lua_cost(scratch, rounds)
    print(
        f"An edit of Lua takes {cost:.3f} s more than with ninja. The goal is 1.5 times plain, plus that.\n"
    )
    print("| one file edited, median | plain | hermetic | ratio | goal |")
    print("| --- " * 5 + "|")
    for project in (_cargo(), _go(), _mypy()):
        plain, ours = _medians(*_sides(project, scratch), rounds)
        cells = (f"{plain:.3f} s", f"{ours:.3f} s", f"{ours / plain:.2f}", f"{1.5 * plain + cost:.3f} s")
        print(f"| {project.name} | {' | '.join(cells)} |", flush=True)
