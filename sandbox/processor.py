"""This machine's processor, for the key of a command that asks about it."""

import hashlib
import re
from functools import cache

CPUINFO = "/proc/cpuinfo"
# A compiler given one of these asks the processor itself, so no file that it reads shows the dependence.
NATIVE = re.compile(
    r"(?<![\w-])(?:--?m(?:arch|tune|cpu|fpu)=native|(?:-C|--)?target-cpu=native|-xHost)(?![\w-])"
)

# What x86, Arm, RISC-V, POWER and s390 call the model and the features. Speeds and core numbers are left out.
_LINE = re.compile(
    rb"(?im)^(vendor_id|cpu family|model|model name|flags|features|isa|uarch|cpu"
    rb"|cpu (?:implementer|architecture|variant|part))[ \t]*:(.*)"
)


@cache
def features() -> str:
    """A digest of the model and its features, which no reboot or number of cores changes."""
    try:
        with open(CPUINFO, "rb") as file:
            lines = {(name, *sorted(value.split())) for name, value in _LINE.findall(file.read())}
    except OSError:
        lines = set()
    return hashlib.sha256(repr(sorted(lines)).encode()).hexdigest()
