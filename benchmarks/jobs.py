"""A CI job: a fresh checkout, configured and built, by the plain tool, with ccache and with hermetic.

Cold is with an empty cache, and warm is a new checkout at the same path. Moved is one at another path, after
an untimed `verify`. The last two must give the plain tool's program, byte for byte.
"""

import os
import shutil
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

from benchmarks.tools import HERMETIC, JOBS, print_header, print_row
from corpus import sources

_MAP = "-ffile-prefix-map={top}=."


class Job(NamedTuple):
    title: str
    package: str  # Debian's
    configure: tuple[str, ...]
    tool: str
    words: tuple[str, ...]
    verify: tuple[str, ...]
    product: str


PROJECTS = {
    "lua": Job(
        "Lua, make", "lua5.4", (), "make", ("MYCFLAGS=-O0", "linux"), ("MYCFLAGS=-O0", "linux"), "src/lua"
    ),
    "dash": Job(
        "dash, autotools", "dash", ("./configure", f"CFLAGS=-g -O2 {_MAP}"), "make", (), ("all",), "src/dash"
    ),
    "libuv": Job(
        "libuv, CMake and ninja",
        "libuv1",
        (
            "cmake",
            "-GNinja",
            "-Bbuild",
            "-DCMAKE_BUILD_TYPE=Debug",
            "-DBUILD_TESTING=OFF",
            f"-DCMAKE_C_FLAGS={_MAP}",
        ),
        "ninja",
        ("-C", "build"),
        ("-f", "build/build.ninja"),
        "build/libuv.so.1.0.0",
    ),
}


class Plain:
    name = "plain"

    def __init__(self, job: Job, release: Path, scratch: Path) -> None:
        self.job, self._release, self.cache = job, release, scratch / f"cache-{self.name}"

    def environment(self, top: Path) -> dict[str, str]:
        return {}

    def commands(self, configure: list[str]) -> list[list[str]]:
        return [configure, [self.job.tool, f"-j{JOBS}", *self.job.words]]

    def prepare_to_move(self, top: Path) -> None:
        """What is done, untimed, in the checkout that has filled the cache."""

    def call(self, top: Path, command: list[str]) -> None:
        environment = os.environ | {"PWD": str(top)} | self.environment(top)
        done = subprocess.run(
            command,
            cwd=top,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        if done.returncode:
            sys.exit(f"{self.name} failed in {top}:\n{done.stdout[-3000:].decode(errors='replace')}")

    def run(self, top: Path) -> float:
        _check_out(self._release, top)
        commands = self.commands([word.format(top=top) for word in self.job.configure])
        began = time.perf_counter()
        for command in filter(None, commands):
            self.call(top, command)
        return time.perf_counter() - began


class Ccache(Plain):
    name = "ccache"

    def environment(self, top: Path) -> dict[str, str]:
        path = f"/usr/lib/ccache:{os.environ['PATH']}"
        return {
            "PATH": path,
            "CCACHE_DIR": str(self.cache),
            "CCACHE_BASEDIR": str(top),
            "CCACHE_NOHASHDIR": "1",
        }


class Hermetic(Plain):
    name = "hermetic"

    def environment(self, top: Path) -> dict[str, str]:
        return {"HERMETIC_STORE": str(self.cache)}

    def commands(self, configure: list[str]) -> list[list[str]]:
        build = [f"{HERMETIC}-{self.job.tool}", f"-j{JOBS}", *self.job.words]
        return [configure and [HERMETIC, "exec", "--", *configure], build]

    def prepare_to_move(self, top: Path) -> None:
        known = ["--write-baseline", str(top / "known.json")]
        self.call(top, [HERMETIC, "verify", f"-j{JOBS}", *known, *self.job.verify])


def _check_out(release: Path, top: Path) -> None:
    """Every file gets a new time, but they keep their order, so that automake has nothing to make anew."""
    shutil.rmtree(top, ignore_errors=True)
    shutil.copytree(release, top, symlinks=True)
    (top / ".git").mkdir()
    times = {path: path.lstat().st_mtime_ns for path in top.rglob("*") if path.is_file()}
    shift = time.time_ns() - 2 * 10**9 - max(times.values())
    for path, modified in times.items():
        os.utime(path, ns=(modified + shift,) * 2)
    os.sync()


def ci(scratch: Path, rounds: int) -> None:
    print_header("cold / warm / moved", "plain", "ccache", "hermetic")
    for name, job in PROJECTS.items():
        release = scratch / f"{name}-release"
        sources.debian(job.package, scratch / "downloads", release)
        tools = [kind(job, release, scratch) for kind in (Plain, Ccache, Hermetic)]
        times = defaultdict[tuple[Plain, str], list[float]](list)
        for round_ in range(rounds):
            _round(
                tools[round_ % 3 :] + tools[: round_ % 3], scratch / name, scratch / f"{name}-moved", times
            )
        plain = statistics.median(
            seconds for (tool, _), each in times.items() if tool is tools[0] for seconds in each
        )
        cells = (
            " / ".join(
                f"{statistics.median(times[tool, way]) / plain:.2f}" for way in ("cold", "warm", "moved")
            )
            for tool in tools[1:]
        )
        print_row(job.title, f"{plain:.2f} s", *cells)


def _round(
    tools: list[Plain], first: Path, second: Path, times: dict[tuple[Plain, str], list[float]]
) -> None:
    products = defaultdict[Path, dict[str, bytes]](dict)
    for tool in tools:
        shutil.rmtree(tool.cache, ignore_errors=True)
        for way, top in (("cold", first), ("warm", first), ("moved", second)):
            if way == "moved":
                tool.prepare_to_move(first)
            times[tool, way].append(tool.run(top))
            products[top][tool.name] = (top / tool.job.product).read_bytes()
    for top, made in products.items():
        if made[Hermetic.name] != made[Plain.name]:
            sys.exit(f"hermetic's {tools[0].job.product} in {top} is not the plain tool's")
