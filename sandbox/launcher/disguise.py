"""Makes this machine look like another to one run, for `verify`."""

import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from sandbox import linux
from sandbox.job import Job
from sandbox.rules.machine import Trait

_RELEASE, _VERSION = "2.6.99-another", "#1 another"
_BOOT = "00000000-0000-4000-8000-000000000000"
_MODEL = r"(?m)^((?:vendor_id|model name|uarch)\s*:).*"
_NUMBERS = r"(?m)^((?:cpu family|model|stepping|CPU (?:implementer|part))\s*:).*"
_FEATURES = r"(?m)^((?:flags|Features)\s*:)(.*)"
_COMMON_FEATURES = {"fpu", "cx8", "cmov", "mmx", "fxsr", "sse", "sse2", "syscall", "lm", "fp", "asimd"}


def stand_ins(job: Job) -> dict[str, str]:
    """The text to show in place of some files of /proc."""
    shown: dict[str, str] = {}

    def change(path: str, pattern: str, replacement: str) -> None:
        shown[path] = re.sub(pattern, replacement, shown.get(path) or _read(path))

    if job.one_cpu:  # affinity tells only `nproc`. The C library and most runtimes count in these two
        change("/proc/stat", r"(?m)^cpu[1-9].*\n", "")
        change(Trait.PROCESSOR, r"(?s)\n\n.*", "\n\n")
    if Trait.PROCESSOR in job.disguise:
        change(Trait.PROCESSOR, _MODEL, r"\1 Another")
        change(Trait.PROCESSOR, _NUMBERS, r"\1 0")
        shown[Trait.PROCESSOR] = re.sub(_FEATURES, _fewer_features, shown[Trait.PROCESSOR])
    if Trait.KERNEL in job.disguise:
        shown[Trait.KERNEL] = f"Linux version {_RELEASE} {_VERSION}\n"
        shown["/proc/sys/kernel/osrelease"] = f"{_RELEASE}\n"
        shown["/proc/sys/kernel/version"] = f"{_VERSION}\n"
    if Trait.MEMORY in job.disguise:
        total = int(_read(Trait.MEMORY).split()[1])
        change(Trait.MEMORY, r"^(MemTotal:\s*)\d+", rf"\g<1>{total * 2}")
    if Trait.BOOT in job.disguise:
        shown[Trait.BOOT] = f"{_BOOT}\n"
    return shown


def _fewer_features(line: re.Match[str]) -> str:
    return " ".join([line[1], *(name for name in line[2].split() if name in _COMMON_FEATURES)])


def _read(path: str) -> str:
    with open(path) as file:
        return file.read()


@contextmanager
def inherited(job: Job, lane: int) -> Iterator[None]:
    """Wear the part of the disguise that a command inherits from the process that starts it."""
    with ExitStack() as undo:
        if job.one_cpu:
            cpus = sorted(os.sched_getaffinity(0))
            os.sched_setaffinity(0, [cpus[lane % len(cpus)]])
            undo.callback(os.sched_setaffinity, 0, cpus)
        if Trait.KERNEL in job.disguise:
            linux.toggle_old_release()
            undo.callback(linux.toggle_old_release)
        yield
