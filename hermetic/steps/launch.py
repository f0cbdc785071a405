"""Starts the real make or ninja, and stands in for it towards whoever started us."""

import os
import signal
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import NoReturn

NATIVE = f"{os.path.dirname(os.path.abspath(__file__))}/native/built"
TOOL_VARIABLE = "HERMETIC_TOOL"

_ENDING = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT)
_IGNORED_BY_PYTHON = (signal.SIGPIPE, signal.SIGXFSZ)
# With one of these, a preloaded library keeps its own idea of who owns each file, by its device and inode.
_FAKE_ROOTS = ("FAKEROOTKEY", "PSEUDO_PREFIX")


def tool_setting(program: str, socket_name: str, parent: str) -> str:
    """The value of TOOL_VARIABLE; native/wire.h has its form."""
    return f"{NATIVE}\n{program}\n{socket_name}\n{parent}\n"


def find_tool(name: str) -> str | None:
    """The first on PATH that is not one of our stand-ins, unless HERMETIC_MAKE or HERMETIC_NINJA is set."""
    chosen = os.environ.get(f"HERMETIC_{name.upper()}") or name
    for folder in [""] if "/" in chosen else os.environ.get("PATH", os.defpath).split(":"):
        path = os.path.abspath(os.path.join(folder, chosen))
        if os.path.isfile(path) and os.access(path, os.X_OK) and not path.startswith(NATIVE):
            with suppress(OSError), open(path, "rb") as file:
                start = file.read(1024)
                if not (
                    start.startswith(b"#!")
                    and (b"hermetic." in start or b"hermetic-" + name.encode() in start)
                ):
                    return path
    return None


def memory_file(name: str) -> int:
    """A descriptor of a new file that has no path."""
    if hasattr(os, "memfd_create"):  # portable builds of Python lack it, but ours takes a while to load
        return os.memfd_create(name)
    from sandbox import linux

    return linux.memory_file(name)


def cwd() -> str:
    try:
        return os.getcwd()
    except OSError:  # it has been removed, which the tool will say
        return "/proc/self/gone"


def environment_in(folder: str) -> dict[str, str]:
    """Ours as we were given it, for a program in `folder`. Python adds LC_CTYPE to its own copy."""
    environment = dict(os.environ)
    with open("/proc/self/environ", "rb") as file:
        given = dict(os.fsdecode(pair).partition("=")[::2] for pair in file.read().split(b"\0"))
    environment.pop("LC_CTYPE", None)
    environment |= {name: value for name, value in given.items() if name == "LC_CTYPE"}
    return environment | ({"PWD": folder} if folder != cwd() else {})


def is_fake_root() -> bool:
    return any(name in os.environ for name in _FAKE_ROOTS)


def must_stay_plain() -> bool:
    """Under fakeroot, or inside a step or a recipe that is watched as a whole already."""
    if is_fake_root() or {"HERMETIC_TARGET", "HERMETIC_WORKSPACE"} <= os.environ.keys():
        return True
    with open("/proc/self/mounts", "rb") as mounts:
        return any(line.startswith(b"hermetic-observed / ") for line in mounts)


def become(program: str, words: list[str]) -> NoReturn:
    for number in _IGNORED_BY_PYTHON:
        signal.signal(number, signal.SIG_DFL)
    os.execve(program, words, environment_in(cwd()))


def run_tool(
    program: str, words: list[str], environment: Mapping[str, str], socket_name: str, quietly: bool
) -> tuple[int, int]:
    setting = {TOOL_VARIABLE: tool_setting(program, socket_name, "top")}
    return run(f"{NATIVE}/bin/make", words, {**environment, **setting}, quietly)


def run(program: str, words: list[str], environment: Mapping[str, str], quietly: bool) -> tuple[int, int]:
    """Its status as wait() gives it, and the signal that we were sent meanwhile, if any.

    A tool that is run `quietly` prints on our standard error, and a signal to us ends all its processes.
    """
    received = 0

    def pass_on(number: int, _: object) -> None:
        nonlocal received
        received = number
        time.sleep(0.02)
        for each in _descendants(pid) if quietly else [pid]:
            if each != pid or _awaits(pid, number):
                with suppress(OSError):
                    os.kill(each, number)

    handled = [number for number in _ENDING if signal.getsignal(number) != signal.SIG_IGN]
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, handled)
    pid = os.posix_spawn(
        program,
        words,
        environment,
        file_actions=[(os.POSIX_SPAWN_DUP2, 2, 1)] if quietly else [],
        setsigdef=_IGNORED_BY_PYTHON,
        setsigmask=mask,
    )
    usual = {number: signal.signal(number, pass_on) for number in handled}
    try:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return os.waitpid(pid, 0)[1], received
    finally:
        for number, handler in usual.items():
            signal.signal(number, handler)


def _awaits(pid: int, number: int) -> bool:
    """False if the signal went to our whole group. make is then tidying up, and another would kill it."""
    try:
        with open(f"/proc/{pid}/status") as status:
            masks = {line[:6]: int(line[7:], 16) for line in status if line.startswith(("SigCgt", "ShdPnd"))}
    except OSError:
        return False
    bit = 1 << number - 1
    return not masks["ShdPnd"] & bit and bool(
        masks["SigCgt"] & bit or not masks["SigCgt"] & 1 << signal.SIGCHLD - 1
    )


def _descendants(pid: int) -> list[int]:
    found = [pid]
    for each in found:
        with suppress(OSError):
            for thread in os.listdir(f"/proc/{each}/task"):
                with open(f"/proc/{each}/task/{thread}/children") as children:
                    found += map(int, children.read().split())
    return found


def end_as(status: int) -> NoReturn:
    """Exit as a process with this status did."""
    if os.WIFSIGNALED(status):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        with suppress(OSError):
            signal.signal(os.WTERMSIG(status), signal.SIG_DFL)
        os.kill(os.getpid(), os.WTERMSIG(status))
    os._exit(os.WEXITSTATUS(status))
