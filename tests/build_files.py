"""Other tools' build files: loaded in this process for tests of a front end alone, or written and built."""

import subprocess
import textwrap

import pytest
from hypothesis import strategies as st

from hermetic import frontends
from hermetic.errors import UsageError
from hermetic.probe import Probe
from hermetic.source import Source

SPELLINGS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.replace("\n", "\r\n").encode("utf-16"),
    "utf-16-be-unmarked": lambda text: text.encode("utf-16-be"),
    "blank-lines": lambda text: ("\n" + text.replace("\n", "\n \n")).encode(),
    "no-last-newline": lambda text: text.rstrip().encode(),
}


def load(ws, name, text=None, cwd=".", **options):
    if text is not None:
        ws.write(name, text if isinstance(text, bytes) else textwrap.dedent(text))
    return frontends.load(Source(str(ws / name), str(ws / cwd), Probe(), **options))


def refusal(ws, name, text, **options):
    """The message for a bad file, from its name on."""
    with pytest.raises(UsageError) as caught:
        load(ws, name, text, **options)
    return str(caught.value).removeprefix(f"{ws.root}/")


def loads_or_refuses(ws, name, data):
    try:
        graph = load(ws, name, data)
    except UsageError as error:
        assert str(ws.root) in str(error)
    else:
        assert set(graph.select([])) <= set(graph.targets)


def damaged(sample, fragments):
    """Any bytes, a jumble of the format's fragments, or `sample` with a few stretches replaced."""
    piece = st.sampled_from([*(fragment.encode() for fragment in fragments), b"\xff", b"\0", b""])
    edit = st.tuples(st.integers(0, len(sample)), st.integers(0, 12), piece)

    def apply(edits):
        data = sample.encode()
        for start, length, replacement in edits:
            data = data[:start] + replacement + data[start + length :]
        return data

    return st.binary() | st.lists(piece).map(b"".join) | st.lists(edit, min_size=1, max_size=4).map(apply)


def run(*command, cwd=None):
    done = subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def ninja(ws, *edges, head="", folder="build"):
    """Write a build file. Each edge is the rest of a build line, its command, and any further bindings."""
    text = "rule run\n  command = $cmd\n" + head
    for line, command, *bindings in edges:
        text += "\n  ".join([f"build {line}", f"cmd = {command.replace('$', '$$')}", *bindings]) + "\n"
    ws.write(f"{folder}/build.ninja", text)
    ws.write(".git/HEAD")


def build(ws, *args, **options):
    return ws.build("-f", "build/build.ninja", *args, **options)


def audit(ws, *args, **options):
    return ws.audit("-f", "build/build.ninja", *args, **options)


def edit(ws, path, content):
    """Write a file so that it is newer than all that is there, whatever the tick of the clock."""
    newest = max(file.lstat().st_mtime_ns for file in ws.root.rglob("*"))
    while ws.write(path, content).stat().st_mtime_ns <= newest:
        pass
