import os
import platform
import tempfile
import time
from pathlib import Path

import click

from benchmarks import desk, jobs, rivals, scale, serving, tool_caches
from benchmarks.tools import JOBS

USUAL = {
    "ci": jobs.ci,
    "lua": rivals.lua,
    "tiny": rivals.tiny,
    "many": rivals.many,
    "cmake": rivals.cmake,
    "make": desk.make,
    "link": desk.link,
}
PARTS = USUAL | {
    "rules": desk.growth,
    "coordinator": scale.coordinator,
    "tool-caches": tool_caches.edit,
    "growth": scale.growth,
    "idle": scale.idle_files,
    "memory": scale.memory,
    "bulk": serving.bulk_read,
    "requests": serving.requests,
    "calls": serving.calls,
    "watch": serving.watch,
}


@click.command(epilog=f"The usual parts are {', '.join(USUAL)}.")
@click.argument("parts", nargs=-1, type=click.Choice([*PARTS, "all"]))
@click.option(
    "--rounds",
    default=3,
    show_default=True,
    type=click.IntRange(min=1),
    help=f"Timings of a cold build. An edit or a no-op gets {rivals.QUICK_ROUNDS} times as many.",
)
def main(parts: tuple[str, ...], rounds: int) -> None:
    """Time hermetic with its defaults, and print Markdown. With no part named, run the usual ones."""
    os.environ["HERMETIC_SERVER"] = "off"  # a part that wants one says so
    print(f"{os.cpu_count()} CPUs, Linux {platform.release()}, {JOBS} jobs, {rounds} rounds")
    for part in PARTS if "all" in parts else parts or USUAL:
        print(f"\n### {part}\n", flush=True)
        began = time.monotonic()
        with tempfile.TemporaryDirectory(dir="/var/tmp", ignore_cleanup_errors=True) as scratch:
            PARTS[part](Path(scratch), rounds)
        click.echo(f"({part} took {time.monotonic() - began:.0f} s)", err=True)


main(prog_name="./dev bench")
