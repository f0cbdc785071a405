"""Reads a build file, and hands ninja a copy of each part that is saved in a form which it cannot read."""

import os
import re

from hermetic import limits
from hermetic.errors import FileError, did_you_mean
from hermetic.ninja.file import parser
from hermetic.ninja.file.edges import NinjaFile
from hermetic.probe import Probe
from hermetic.source import read_text
from hermetic.steps import facts
from hermetic.steps.launch import memory_file

_GAP_IN_BLOCK = re.compile(r"(?<!\$)\n[ \t]*(?=\n(?:[ \t]*\n)* +[^\s#])")


def in_memory(text: str) -> str:
    """A path at which a program that we start finds `text`."""
    file = memory_file("build.ninja")
    with open(file, "wb", closefd=False) as opened:
        opened.write(os.fsencode(text))
    return f"/proc/{os.getpid()}/fd/{file}"


def load(path: str, folder: str) -> tuple[NinjaFile, dict[str, str]]:
    """The file, and the copy to read in place of each such part, by the names that ninja may have for it."""
    probe, copies = Probe(), dict[str, str]()

    def read(path: str) -> str:
        text = read_text(probe, path, limits.IMPORTED_FILE_BYTES)
        plain = _GAP_IN_BLOCK.sub("\n#", text) if "\n\n " in text or " \n " in text else text
        if os.fsencode(plain.removesuffix("\n") + "\n" * bool(plain)) != facts.start_of(
            path, limits.IMPORTED_FILE_BYTES
        ).replace(b"\r\n", b"\n"):
            copies.update(dict.fromkeys((path, os.path.relpath(path, folder)), in_memory(f"{plain}\n")))
        return text

    file = parser.parse(
        path, read(path), folder, os.path.realpath, lambda path: read(path) if os.path.isfile(path) else None
    )
    for name, place in file.defaults.items():
        if name not in file.makers and name not in file.users:
            raise FileError(*place, f"no build statement makes {name}{did_you_mean(name, file.makers)}")
    return file, copies
