"""What every format says in the same words."""

import os
from collections import Counter
from operator import attrgetter
from typing import NamedTuple

from hermetic.report import (
    MISSING_EDGE,
    NETWORK_ATTEMPT,
    NOT_REPRODUCIBLE,
    UNDECLARED_HOST_READ,
    UNDECLARED_READ,
    UNDECLARED_WRITE,
    UNUSED_INPUT,
    Cause,
    Mismatch,
    Report,
    Violation,
    printable,
    some,
)

HITS = ("deep-hit", "shallow-hit", "remote-hit")
RUNS = ("ran", "ran-remote", "ran-outside")

RECIPE_FAILED = "recipe-failed"


class Rule(NamedTuple):
    title: str
    meaning: str
    remedy: str


RULES = {
    UNDECLARED_READ: Rule(
        "undeclared read",
        "A recipe read a project file that it does not declare.",
        "Add the file to the target's inputs, or stop reading it.",
    ),
    UNDECLARED_HOST_READ: Rule(
        "undeclared host read",
        "A recipe reached for a file of the machine outside the allowed paths.",
        "Move the file into the project, or allow it as a host path.",
    ),
    MISSING_EDGE: Rule(
        "missing edge",
        "A step read the output of a step that it does not depend on.",
        "Add the dependency, or the result depends on the order in which they run.",
    ),
    UNUSED_INPUT: Rule(
        "unused input",
        "A recipe never looked at an input that it declares.",
        "Remove it, unless another configuration reads it.",
    ),
    UNDECLARED_WRITE: Rule(
        "undeclared write",
        "A recipe wrote a file that is not among its outputs.",
        "Make it an output, or write it under /tmp.",
    ),
    NETWORK_ATTEMPT: Rule(
        "network attempt",
        "A recipe tried to connect or to look up a name, and it has no network.",
        "Fetch the files beforehand, or give the target the network.",
    ),
    NOT_REPRODUCIBLE: Rule(
        "not reproducible",
        "A recipe gave other outputs from the same inputs.",
        "Keep the time, random values and the number of CPUs out of its outputs.",
    ),
    # The kinds of `reproduce.axes`, which a no-op build cannot afford to import.
    "depends-on-path": Rule(
        "depends on the path",
        "A recipe gave other outputs in a checkout at another path.",
        "Keep the path out of them, as with -ffile-prefix-map.",
    ),
    "depends-on-listing-order": Rule(
        "depends on listing order",
        "A recipe gave other outputs when folders listed their names in another order.",
        "Sort the names.",
    ),
    "depends-on-file-times": Rule(
        "depends on file times",
        "A recipe gave other outputs when its inputs had other times.",
        "Leave the times out, or take them from $SOURCE_DATE_EPOCH.",
    ),
    "depends-on-environment": Rule(
        "depends on the environment",
        "A recipe gave other outputs when a variable that is not in its key had another value.",
        "Set the variable in the build file, or pass it on by name.",
    ),
    "depends-on-machine": Rule(
        "depends on the machine",
        "A recipe's outputs depend on the host name, user, kernel, processor or a process number.",
        "Leave these out, and name the processor to compile for.",
    ),
    RECIPE_FAILED: Rule("recipe failed", "A recipe did not finish.", "See its log."),
}


def plural(count: int, noun: str, nouns: str = "") -> str:
    return f"{count:,} {noun if count == 1 else nouns or noun + 's'}"


def described(entry: Violation) -> str:
    """What happened, in one line."""
    by = f" (by {entry.process})" if entry.process else ""
    return printable(RULES[entry.kind].title + (f": {entry.path}" if entry.path else "") + by)


def described_mismatch(mismatch: Mismatch) -> str:
    return printable(f"{mismatch.path} differs" if mismatch.path else "the rerun failed")


def shown_findings(report: Report) -> list[Violation]:
    """An audit shows them all. Others show dependences, and a network attempt that may explain a failure."""
    if report.mode == "audit":
        return report.findings
    failed = (
        {target.name for target in report.targets if target.status == "failed"} if report.findings else ()
    )
    return [
        each
        for each in report.findings
        if each.is_dependence or (each.kind == NETWORK_ATTEMPT and each.target in failed)
    ]


def is_repeat(report: Report) -> bool:
    """Whether a build has only the violations that an earlier one listed, in steps that have not run."""
    if report.mode == "audit" or report.has_news or not report.violations:
        return False
    idle = {target.name for target in report.targets if target.status == "deep-hit"}
    return all(entry.target in idle for entry in report.violations)


def one_for_each_path(cause: Cause) -> list[Violation]:
    first = {entry.path: entry for entry in reversed(cause.violations)}
    return [first[path] for path in sorted(first)]


def described_cause(cause: Cause) -> str:
    """What happened, in one line."""
    entries = one_for_each_path(cause)
    return described(entries[0]) if len(entries) == 1 else described_together(entries)


def targets_of(cause: Cause) -> str:
    """A line that names them, unless the cause's subject does."""
    targets = list(dict.fromkeys(entry.target for entry in cause.violations))
    is_named = some(targets) == cause.subject or {*targets} <= {*cause.subject.split(" ")}
    return "" if is_named else printable(f"for {some(targets)}")


def described_together(entries: list[Violation]) -> str:
    """Many entries of one kind, in one line."""
    paths = [entry.path for entry in entries]
    is_mixed = len(set(map(os.path.isabs, paths))) > 1
    folder = "" if is_mixed else os.path.commonpath(list(map(os.path.dirname, paths)))
    where = f" in {folder}" if folder else ""
    processes = sorted({entry.process for entry in entries} - {""})
    by = f" (by {some(processes)})" if processes else ""
    names = [relative(path, folder) if folder else path for path in paths]
    return printable(f"{RULES[entries[0].kind].title}: {len(paths):,} files{where}: {some(names)}{by}")


def relative(file: str, folder: str) -> str:
    """`file` relative to `folder` if it lies inside, else as it is."""
    return file.removeprefix(os.path.join(folder, ""))


def counts(report: Report) -> str:
    """The build in figures. Unions and aliases count only when they fail, since they run nothing."""
    statuses: Counter[str] = Counter()
    verified = 0
    kinds = Counter(map(attrgetter("status", "is_run", "verified"), report.targets))  # quick on large graphs
    for (status, is_run, is_verified), count in kinds.items():
        statuses[status] += count * (is_run or status == "failed")
        verified += count * (is_run and is_verified)
    skipped = (t for t in report.targets if t.status == "skipped") if statuses["skipped"] else ()
    planned = sum(t.is_run and not t.error and bool(t.reasons) for t in skipped)
    work = {
        "ran": statuses["ran"],
        "ran remotely": statuses["ran-remote"],
        "ran outside the sandbox": statuses["ran-outside"],
        "cached": statuses["deep-hit"] + statuses["shallow-hit"],
        "from the remote cache": statuses["remote-hit"],
        "failed": statuses["failed"],
        "would run": planned,
        "skipped": statuses["skipped"] - planned,
        "verified": verified,
        "not reproducible": len({mismatch.target for mismatch in report.mismatches}),
    }
    parts = [f"{count:,} {word}" for word, count in work.items() if count] or ["nothing to run"]
    if report.violations or report.mode == "audit":
        parts.append(plural(len(report.violations), "new violation" if report.baselined else "violation"))
    if patched := len({*report.patched} & {*report.violations}):
        parts.append(f"{patched:,} mended by the patch")
    if report.baselined:
        parts.append(f"{len(report.baselined):,} in the baseline")
    if findings := shown_findings(report):
        parts.append(plural(len(findings), "finding"))
    return ", ".join(parts)
