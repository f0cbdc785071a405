import os
import platform
import tempfile
from pathlib import Path

import click

from benchmarks import rivals, scale, serving
from benchmarks.tools import JOBS

PARTS = {
    "lua": rivals.lua,
    "tiny": rivals.tiny,
    "many": rivals.many,
    "growth": scale.growth,
    "idle": scale.idle_files,
    "bulk": serving.bulk_read,
    "requests": serving.requests,
    "calls": serving.calls,
    "watch": serving.watch,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice(list(PARTS)))
@click.option("--rounds", default=5, show_default=True, type=click.IntRange(min=1))
def main(parts: tuple[str, ...], rounds: int) -> None:
    """Time hermetic with its defaults. With no part named, run them all."""
    print(f"{os.cpu_count()} CPUs, Linux {platform.release()}, {JOBS} jobs, {rounds} rounds")
    for part in parts or PARTS:
        print(f"\n{part}")
        with tempfile.TemporaryDirectory(dir="/var/tmp", ignore_cleanup_errors=True) as scratch:
            PARTS[part](Path(scratch), rounds)


main(prog_name="./dev bench")
