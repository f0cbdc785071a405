"""Runs `hermetic-ninja`, alone or under a generator."""

import os
import shlex
import subprocess
import sys

from tests.workspace import Result

COMMAND = [sys.executable, "-m", "hermetic.ninja"]


def ninja(ws, *words, code=0, env=None, command=COMMAND):
    words = [*command, *map(str, words)]
    done = subprocess.run(
        words, cwd=ws.root, env=ws.env | (env or {}), stdin=subprocess.DEVNULL, capture_output=True
    )
    result = Result(done)
    assert result.code == code and "Traceback" not in result.stderr, result.stdout + result.stderr
    return result


def executable(ws):
    """A generator takes one path, and it must lead to the code under test."""
    return ws.write(
        "../hermetic-ninja", f'#!/bin/sh\nexec {shlex.join(COMMAND)} "$@"\n', executable=True
    ).resolve()


def cmake_lists(ws, text, languages="NONE"):
    ws.write("CMakeLists.txt", f"cmake_minimum_required(VERSION 3.16)\nproject(demo {languages})\n{text}")


def cmake(ws, *words):
    options = "-G", "Ninja", "-B", "build", f"-DCMAKE_MAKE_PROGRAM={executable(ws)}"
    return ninja(ws, *options, *words, command=["cmake"])


def meson(ws, *words, **env):
    return ninja(ws, *words, command=["meson"], env={"NINJA": str(executable(ws)), **env})


def age(*files):
    """Makes them older than whatever is written next, however coarse the clock."""
    for file in files:
        os.utime(file, ns=(0, file.stat().st_mtime_ns - 10**7))
