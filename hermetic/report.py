"""The result of a build, from which every report format is rendered.

It stands alone, with no reference to the graph or the store. Names and paths may hold any character,
and surrogate escapes for bytes that are not UTF-8; `printable` makes them safe to show.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from hermetic.errors import Exit

Status = Literal[
    "ran", "deep-hit", "shallow-hit", "remote-hit", "ran-remote", "ran-outside", "failed", "skipped"
]

UNDECLARED_READ = "undeclared-read"
UNDECLARED_HOST_READ = "undeclared-host-read"
MISSING_EDGE = "missing-edge"
UNUSED_INPUT = "unused-input"
UNDECLARED_WRITE = "undeclared-write"
NETWORK_ATTEMPT = "network-attempt"
NOT_REPRODUCIBLE = "not-reproducible"

FEW = 3  # names that a message lists before it counts the rest


class TargetResult(NamedTuple):
    name: str
    status: Status
    file: str  # absolute; with `line`, where the target is defined
    line: int
    tree: str | None = None
    path: str | None = None  # None if the tree was not needed and is not on disk
    started: float = 0.0  # seconds into the build
    seconds: float = 0.0
    reasons: tuple[str, ...] = ()
    deps: tuple[str, ...] = ()
    group: str | None = None  # the `foreach` target that this run belongs to
    is_run: bool = True  # False for a union or an alias
    log: str = ""
    error: str | None = None  # why it failed or was skipped
    verified: bool = False
    test: bool = False
    kept: str | None = None  # the folder with what a failed run had written among its outputs


class Violation(NamedTuple):
    """Also the shape of a finding."""

    target: str
    kind: str
    path: str  # relative to the root; absolute for a host file
    process: str
    fix: str
    named_in: str = ""  # absolute; with `line`, the text that has the command read `path`
    line: int = 0
    is_generated: bool = False  # `path` goes where the build's files go

    @property
    def is_dependence(self) -> bool:
        """Whether it is a finding of `verify`, that the output `path` depends on where it is built."""
        return self.kind.startswith("depends-on-")


class Cause(NamedTuple):
    """Violations of one kind, which one change mends."""

    subject: str  # their targets, as the build file names them
    file: str  # absolute; with `line`, where to make the change
    line: int
    fix: str
    violations: tuple[Violation, ...]


class Mismatch(NamedTuple):
    target: str
    path: str  # within the tree; "" if the rerun failed
    detail: str  # the first difference
    cause: str  # the likely one, with its remedy
    recorded: str  # the folder that keeps each tree
    rerun: str


@dataclass
class Report:
    root: str = ""
    file: str = ""
    format: str = "manifest"
    mode: str = "enforce"  # "enforce", "record" or "audit"
    seconds: float = 0.0
    requested: list[str] = field(default_factory=list)
    targets: list[TargetResult] = field(default_factory=list)
    violations: list[Violation] = field(default_factory=list)
    findings: list[Violation] = field(default_factory=list)
    baselined: list[Violation] = field(default_factory=list)  # what the baseline accepts, which fails nothing
    stale: list[Violation] = field(default_factory=list)  # baseline entries that no longer occur
    mismatches: list[Mismatch] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    error: str | None = None  # what stopped the whole command, with `error_status`
    error_status: Exit = Exit.OK
    causes: list[Cause] = field(default_factory=list)  # those that the front end knows, the widest first
    patched: list[Violation] = field(default_factory=list)  # those that the diff of `--patch` mends
    has_news: bool = False  # a violation is listed for the first time, though its step may not have run
    is_strict: bool = False  # a dependence fails the command as a mismatch does

    @property
    def exit_status(self) -> Exit:
        if self.error_status:
            return self.error_status
        if self.mismatches or (self.is_strict and any(each.is_dependence for each in self.findings)):
            return Exit.NOT_REPRODUCIBLE
        if self.violations and self.mode != "record":
            return Exit.VIOLATIONS
        return Exit.FAILED if any(target.status == "failed" for target in self.targets) else Exit.OK


_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(text: str, keep: str = "") -> str:
    """`text` with control characters (but those in `keep`) and undecodable bytes spelled as escapes."""

    def escape(match: re.Match[str]) -> str:
        char = match[0]
        if char in keep:
            return char
        if "\udc80" <= char <= "\udcff":
            return f"\\x{ord(char) - 0xDC00:02x}"
        return char.encode("unicode_escape").decode()

    return _UNPRINTABLE.sub(escape, text)


_COLOUR = r"(\x1b\[[0-9;:]*m)"
_OTHER_SEQUENCE = r"\x1b(?:\[[0-?]*[ -/]*[@-~]|[]PX^_][^\x07\x1b\n]*(?:\x07|\x1b\\)|[()][0-9A-Z])"


def clean_log(log: str, colour: bool) -> str:
    """A recipe's output with no control sequence but its colours, and those only if `colour`."""
    pieces = re.split(_COLOUR, re.sub(r"\r\n?", "\n", log))  # text and colours, in turns
    pieces[::2] = [printable(re.sub(_OTHER_SEQUENCE, "", text), keep="\n\t") for text in pieces[::2]]
    if colour and len(pieces) > 1:
        return "".join(pieces).removesuffix("\n") + "\x1b[0m"
    return "".join(pieces[::2]).removesuffix("\n")


def some(names: Sequence[str]) -> str:
    """The first few names, and a count of the rest."""
    more = len(names) - FEW
    return ", ".join(names[:FEW]) + (f" and {more:,} more" if more > 0 else "")
