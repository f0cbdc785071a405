"""The work to be timed, as plain steps that each tool is given in its own language."""

import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

from corpus.sources import debian

FETCH_LUA = Path(__file__).parent.parent / "examples/lua/fetch.py"


@dataclass(frozen=True)
class Step:
    output: str
    command: str  # with {inputs} and {output}
    sources: tuple[str, ...] = ()
    deps: tuple[str, ...] = ()  # other steps' outputs
    headers: tuple[str, ...] = ()  # declared, but not on the command line

    @property
    def plain(self) -> str:
        return self.command.format(inputs=" ".join(self.sources + self.deps), output=self.output)


@dataclass(frozen=True)
class Workload:
    files: dict[str, bytes]
    steps: list[Step]  # dependencies first


def lua(scratch: Path) -> Workload:
    sources = scratch / "lua-sources"
    subprocess.run([sys.executable, FETCH_LUA, sources], check=True, stdout=subprocess.DEVNULL)
    files = {f"src/{path.name}": path.read_bytes() for path in sorted(sources.iterdir())}
    headers = tuple(name for name in files if name.endswith(".h"))
    compile_ = "cc -std=gnu99 -O2 -DLUA_USE_LINUX -c {inputs} -o {output}"
    steps = [
        Step(f"{Path(name).stem}.o", compile_, (name,), (), headers) for name in files if name.endswith(".c")
    ]
    link = Step("lua", "cc {inputs} -Wl,-E -lm -ldl -o {output}", deps=tuple(step.output for step in steps))
    return Workload(files, [*steps, link])


def libuv(scratch: Path) -> tuple[str, Workload]:
    """Its version, and its files. The steps are CMake's to write."""
    sources = scratch / "libuv-sources"
    with tempfile.TemporaryDirectory(dir=scratch) as downloads:
        version = debian("libuv1", Path(downloads), sources)
    files = {
        str(path.relative_to(sources)): path.read_bytes() for path in sources.rglob("*") if path.is_file()
    }
    return version, Workload(files, [])


def tiny_compiles(count: int) -> Workload:
    files = {
        f"src/f{n}.c": f"#include <stdio.h>\nint f{n}(void) {{ return {n}; }}\n".encode()
        for n in range(count)
    }
    return Workload(
        files, [Step(f"f{n}.o", "cc -c {inputs} -o {output}", (f"src/f{n}.c",)) for n in range(count)]
    )


def wide(count: int) -> Workload:
    files = {f"src/f{n}.txt": f"{n}\n".encode() for n in range(count)}
    return Workload(
        files, [Step(f"f{n}.out", "cat {inputs} > {output}", (f"src/f{n}.txt",)) for n in range(count)]
    )


def chain(count: int) -> Workload:
    command = "read n < {inputs}; echo $((n + 1)) > {output}"
    steps = [Step(f"f{n}.out", command, deps=(f"f{n - 1}.out",)) for n in range(1, count)]
    return Workload({"src/start": b"0\n"}, [Step("f0.out", command, ("src/start",)), *steps])
