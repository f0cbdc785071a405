"""Dry runs of make: the front end reads them, and a no-op repeats them."""

import os
import subprocess
from collections.abc import Mapping
from hashlib import blake2b

# (the arguments, the folder, what differs from the caller's environment, the digest of the output)
Command = tuple[tuple[str, ...], str, dict[str, str], str]

# Comments hold the time of day, and shells change these variables as they go.
_NOISE = (b"#", b"_ =", b"OLDPWD =", b"PWD =", b"SHLVL =")


def output_of(arguments: tuple[str, ...], cwd: str, env: Mapping[str, str]) -> tuple[int, bytes]:
    done = subprocess.run(
        arguments,
        cwd=cwd,
        env={**os.environ, **env},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.DEVNULL,
    )
    return done.returncode, done.stdout


def digest(output: bytes) -> str:
    lines = (line for line in output.split(b"\n") if not line.startswith(_NOISE))
    return blake2b(b"\n".join(lines)).hexdigest()
