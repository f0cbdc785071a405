"""The ways in which two machines differ, and that `verify` therefore varies."""

from enum import StrEnum

from hermetic.report import Violation


class Axis(StrEnum):
    """A result that differs along one is not shared across that difference. A value is a finding's kind."""

    PATH = "depends-on-path"
    LISTING_ORDER = "depends-on-listing-order"
    FILE_TIMES = "depends-on-file-times"
    ENVIRONMENT = "depends-on-environment"
    MACHINE = "depends-on-machine"


_REMEDIES = {
    Axis.PATH: "keep the checkout's path out of it; for a compiler, add -ffile-prefix-map=$PWD=.",
    Axis.LISTING_ORDER: "sort a folder's names, as with `find | LC_ALL=C sort` or tar --sort=name",
    Axis.FILE_TIMES: "leave the inputs' times out, as with gzip -n or tar --mtime=@$SOURCE_DATE_EPOCH",
    Axis.ENVIRONMENT: "set the variable in the build file, or name it with --pass-env",
    Axis.MACHINE: "leave out the host's name, the user, the kernel, the processor and process numbers",
}
NATIVE_REMEDY = "name the processor to compile for, as with -march=x86-64-v3, and not `native`"


def finding(axis: Axis, target: str, path: str, fix: str = "") -> Violation:
    """`path` is the output that differs."""
    return Violation(target, axis.value, path, "", fix or _REMEDIES[axis])
