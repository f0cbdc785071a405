"""The processes of a build that a test has started."""

import os
import select
from contextlib import suppress
from pathlib import Path

from sandbox import linux

PATIENCE_MS = 60_000  # only ever used up by a test that fails


def read(pid, name):
    try:
        return os.fsdecode(Path(f"/proc/{pid}/{name}").read_bytes())
    except OSError:
        return ""


def status(pid, field):
    lines = (line.partition(":") for line in read(pid, "status").splitlines())
    return next((value.strip() for name, _, value in lines if name == field), "")


def _everyone():
    return [int(name) for name in os.listdir("/proc") if name.isdigit()]


def family(pid):
    """`pid` and its descendants, parents first."""
    parents = {other: status(other, "PPid") for other in _everyone()}
    members = [pid]
    for member in members:
        members += [other for other, parent in parents.items() if parent == str(member)]
    return members


def open_files(pid):
    found = {}
    with suppress(OSError):
        for number in os.listdir(f"/proc/{pid}/fd"):
            with suppress(OSError):
                found[int(number)] = os.readlink(f"/proc/{pid}/fd/{number}")
    return found


def file_servers(pid):
    servers = [member for member in family(pid) if "/dev/fuse" in open_files(member).values()]
    assert servers
    return servers


def with_mounts_in(folder):
    """Every process that can see a mount at or from a path below `folder`."""
    return [pid for pid in _everyone() if f"{folder}/" in read(pid, "mountinfo")]


def survivors(pids):
    """Wait for them to end, and name those that do not."""
    left = []
    for pid in pids:
        with suppress(ProcessLookupError), open(linux.open_process(pid), "rb", buffering=0) as ended:
            watch = select.poll()
            watch.register(ended)
            if not watch.poll(0 if left else PATIENCE_MS):
                left.append(f"{pid} {read(pid, 'cmdline')}")
    return left
