"""Start a command under bubblewrap, and see that none of it outlives the run. Runs in the launcher."""

import contextlib
import os
import re
import signal
from typing import Any

from sandbox.job import Job
from sandbox.rules.layout import HOSTNAME, UID

ISOLATION = (
    *("--unshare-user", "--unshare-pid", "--unshare-ipc", "--unshare-uts", "--die-with-parent"),
    *("--uid", str(UID), "--gid", str(UID), "--hostname", HOSTNAME, "--cap-drop", "ALL"),
)
_CATCHABLE = signal.valid_signals() - {signal.SIGKILL, signal.SIGSTOP}
_ARGUMENTS, _GATE = 3, 4  # the descriptors that carry bubblewrap's options, and the word to start


def options(job: Job, root: str) -> list[str]:
    """The network namespace is not among them: the lane has made that."""
    words = [*ISOLATION, "--dev-bind", root, "/", "--proc", "/proc"]
    if os.geteuid() == 0:  # the kernel's settings go by the real user, in any namespace
        words += ["--ro-bind", "/proc/sys", "/proc/sys"]
    if job.held:
        words += ["--block-fd", str(_GATE)]
    for name, value in job.env.items():
        words += ["--setenv", name, value]
    return [*words, "--chdir", job.cwd]


def one_cpu_options(folder: str) -> list[str]:
    """Affinity tells only `nproc`. The C library and most runtimes count the CPUs in these two files."""
    with open("/proc/stat") as stat, open("/proc/cpuinfo") as info:
        shown = {
            "stat": re.sub(r"(?m)^cpu[1-9].*\n", "", stat.read()),
            "cpuinfo": info.read().split("\n\n")[0] + "\n\n",
        }
    words = []
    for name, text in shown.items():
        with open(f"{folder}/{name}", "w") as file:
            file.write(text)
        words += ["--ro-bind", f"{folder}/{name}", f"/proc/{name}"]
    return words


def spawn(program: str, words: list[str], job: Job, log: int, gate: str) -> int:
    """Start it in a process group of its own, and return its process id."""
    actions: list[tuple[int, int, int] | tuple[int, int, str, int, int]]
    if isinstance(job.streams, tuple):
        actions = [(os.POSIX_SPAWN_DUP2, ours, theirs) for theirs, ours in enumerate(job.streams)]
    else:
        actions = [(os.POSIX_SPAWN_OPEN, 0, job.streams or os.devnull, os.O_RDWR, 0)]
        actions += [(os.POSIX_SPAWN_DUP2, 0 if job.streams else log, stream) for stream in (1, 2)]
    # Only a terminal needs a session. The worker's own has none to take over.
    group: dict[str, Any] = {"setsid": True} if isinstance(job.streams, str) else {"setpgroup": 0}
    # Through a file, so that a passed secret does not show in the machine's process list.
    with open(os.memfd_create("options"), "r+b") as file:
        file.write(os.fsencode("\0".join([*words, ""])))
        file.seek(0)
        actions.append((os.POSIX_SPAWN_DUP2, file.fileno(), _ARGUMENTS))
        if job.held:
            actions.append((os.POSIX_SPAWN_OPEN, _GATE, gate, os.O_RDWR, 0))
        return os.posix_spawn(
            program,
            ["bwrap", "--args", str(_ARGUMENTS), "--", *job.command],
            {},
            file_actions=actions,
            **group,
            setsigdef=_CATCHABLE,  # Python ignores some, and the caller may ignore or block any
            setsigmask=(),
        )


def kill(pid: int) -> None:
    with contextlib.suppress(ProcessLookupError):
        os.killpg(pid, signal.SIGKILL)


def wait(pid: int) -> int:
    """The exit status, once no process of the run is left to write."""
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    kill(pid)
    # Bubblewrap's inner init has now passed to us, and ends only when its namespace is empty.
    with contextlib.suppress(ChildProcessError):
        while True:
            os.waitpid(-pid, 0)
    return status if status >= 0 else 128 - status
