"""How two trees from one recipe differ: each file, its first difference, and the likely cause."""

import difflib
import os
import re
import shutil
import stat
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from signal import SIGKILL
from typing import BinaryIO

from hermetic.report import Mismatch, printable
from hermetic.reproduce import causes
from paths import FILE, FOLDER, LINK, Disk, join

_CHUNK = 1 << 20
_WINDOW = 1 << 15  # how much is read on each side of the first difference
_NEAR = 48  # bytes; strings this close to a binary difference are shown
_LINES, _COLUMNS = 24, 160
_DIFFOSCOPE_FILES, _DIFFOSCOPE_SECONDS = 3, 30  # it is slow, and a few files tell the story


def compare(target: str, recorded: str, rerun: str) -> list[Mismatch]:
    """A mismatch for each path that differs, in order. Reads in pieces, and follows no link."""
    mismatches = []
    deep_looks = _DIFFOSCOPE_FILES
    for path, old_kind, new_kind in _pairs(recorded, rerun):
        old, new = join(recorded, path), join(rerun, path)
        if not old_kind or not new_kind:
            tree = "recorded tree" if old_kind else "rerun"
            detail, cause = f"this {old_kind or new_kind} is only in the {tree}", causes.NAMES
        elif old_kind != new_kind:
            detail, cause = f"a {old_kind} in the recorded tree, a {new_kind} in the rerun", causes.UNKNOWN
        elif old_kind == LINK and (links := (os.readlink(old), os.readlink(new)))[0] != links[1]:
            detail = "the link leads to {} in the recorded tree, to {} in the rerun".format(*links)
            cause = causes.of_text(*links)
        elif old_kind == FILE and (found := _files(old, new, deep=deep_looks > 0)):
            detail, cause = found
            deep_looks -= 1
        else:
            continue
        mismatches.append(Mismatch(target, path, detail, cause, recorded, rerun))
    return sorted(mismatches)


def is_unpaired(mismatch: Mismatch) -> bool:
    """Whether its path is in one tree alone, so that the next run may well give it yet another name."""
    return bool(re.match(r"this [\w ]+ is only in the ", mismatch.detail))


def _pairs(recorded: str, rerun: str) -> Iterator[tuple[str, str | None, str | None]]:
    """Each path of either tree, with its kind in each."""
    disk, pending = Disk(), [("", True, True)]
    while pending:
        folder, in_old, in_new = pending.pop()
        old = disk.entries(join(recorded, folder)) if in_old else {}
        new = disk.entries(join(rerun, folder)) if in_new else {}
        for name in sorted(old.keys() | new.keys()):
            yield join(folder, name), old.get(name), new.get(name)
            if FOLDER in (old.get(name), new.get(name)):
                pending.append((join(folder, name), old.get(name) == FOLDER, new.get(name) == FOLDER))


def _files(old_path: str, new_path: str, deep: bool) -> tuple[str, str] | None:
    """The detail and the cause, or None for equal files."""
    with _open(old_path) as old, _open(new_path) as new:
        statuses = os.fstat(old.fileno()), os.fstat(new.fileno())
        was, now = (bool(status.st_mode & stat.S_IXUSR) for status in statuses)
        mode = f"executable only in the {'recorded tree' if was else 'rerun'}" if was != now else ""
        first = _first_difference(old, new)
        if first is None:
            return (mode, causes.UNKNOWN) if mode else None
        offset, line = first
        start = max(offset - _WINDOW, 0)
        before, after = (os.pread(file.fileno(), offset - start + _WINDOW, start) for file in (old, new))
        head = os.pread(old.fileno(), 512, 0)
    at = offset - start
    if _is_text(before) and _is_text(after):
        detail, cause = _text_difference(before, after, at, line)
    else:
        sizes = [status.st_size for status in statuses]
        detail = _binary_difference(before, after, at, offset, sizes)
        cause = causes.of_binary(head, before, after, at, offset)
        if deep and (insight := _diffoscope(old_path, new_path)):
            detail += f"\ndiffoscope:\n{insight}"
    return "\n".join(filter(None, [mode, detail])), cause


def _open(path: str) -> BinaryIO:
    return open(os.open(path, os.O_RDONLY | os.O_NOFOLLOW), "rb")


def _first_difference(old: BinaryIO, new: BinaryIO) -> tuple[int, int] | None:
    """Its offset and its line."""
    offset, line = 0, 1
    while (before := old.read(_CHUNK)) == (after := new.read(_CHUNK)):
        if not before:
            return None
        offset, line = offset + len(before), line + before.count(b"\n")
    same = causes.agreement(before, after)
    return offset + same, line + before.count(b"\n", 0, same)


def _is_text(window: bytes) -> bool:
    text = window.decode(errors="replace")
    whole = text if len(window) < _WINDOW else text[3:-3]  # a window can cut a character at either end
    return "\0" not in text and "\ufffd" not in whole


def _text_difference(before: bytes, after: bytes, at: int, line: int) -> tuple[str, str]:
    """The first hunk of a unified diff."""
    start = before.rfind(b"\n", 0, at) + 1
    context = os.fsdecode(before[:start]).split("\n")[-3:-1]
    cut = at - start > _COLUMNS // 2  # in a long line, begin just before the difference
    old, new = (
        re.findall(r".*\n|.+", "…" * cut + os.fsdecode(text[at - _COLUMNS // 4 if cut else start :]))
        for text in (before, after)
    )
    hunk = []
    for text in islice(difflib.unified_diff(old[:500], new[:500], n=2), 3, None):
        if text.startswith("@@"):
            break
        hunk.append(text.removesuffix("\n"))
        if not text.endswith("\n") and max(len(before), len(after)) < _WINDOW:
            hunk.append("\\ no newline at the end")
    cause = causes.of_text("".join(old), "".join(new))
    heading = [f"first difference at line {line:,} (- recorded, + rerun)", *(f" {text}" for text in context)]
    return _excerpt(heading + hunk), cause


def _binary_difference(before: bytes, after: bytes, at: int, offset: int, sizes: list[int]) -> str:
    lines = [f"first difference at offset {offset} ({offset:#x})"]
    if sizes[0] != sizes[1]:
        lines[0] += f"; {sizes[0]:,} bytes recorded, {sizes[1]:,} in the rerun"
    for label, window in (("recorded:", before), ("rerun:", after)):
        near = causes.strings(window[max(at - _NEAR, 0) : at + _NEAR])
        shown = window[at : at + 8].hex(" ") or "the end of the file"
        lines.append(
            f"{label:9} {shown}" + (" near " + ", ".join(f'"{text}"' for text in near) if near else "")
        )
    return _excerpt(lines)


def _diffoscope(old: str, new: str) -> str:
    """What diffoscope sees inside archives and programs; "" if it is not installed, fails or is slow."""
    if not (program := shutil.which("diffoscope")):
        return ""
    command = [
        program,
        "--text-color=never",
        "--exclude-directory-metadata=yes",
        "--max-text-report-size=16000",
    ]
    with tempfile.TemporaryDirectory() as scratch, open(f"{scratch}/report", "w+b") as output:
        try:
            process = subprocess.Popen(
                [*command, os.path.abspath(old), os.path.abspath(new)],
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"TMPDIR": scratch},
                start_new_session=True,
            )
        except OSError:
            return ""
        try:
            with suppress(subprocess.TimeoutExpired):
                process.wait(_DIFFOSCOPE_SECONDS)
        finally:
            if process.poll() is None:
                os.killpg(process.pid, SIGKILL)
                process.wait()
        lines = os.pread(output.fileno(), _WINDOW, 0).decode(errors="replace").splitlines()
    return _excerpt(lines[2:]) if process.returncode == 1 else ""  # two lines name the files


def _excerpt(lines: list[str]) -> str:
    shown = [printable(line[:_COLUMNS], keep="\t") + "…" * (len(line) > _COLUMNS) for line in lines[:_LINES]]
    return "\n".join(shown + ["…"] * (len(lines) > _LINES))
