"""`hermetic audit` must report only what the plain tool confirms, and must find planted faults."""

import json
import os
from collections import Counter
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import NamedTuple

from corpus import day, snapshot
from corpus.driver import Driver, Edit, Violation
from corpus.reference import Reference
from corpus.workspace import expect

_INPUT, _HEADER, _USER = "corpus_planted.in", "corpus_planted.h", "corpus_planted.txt"


class Report(NamedTuple):
    statuses: Counter[str]
    violations: set[Violation]
    faults: int  # causes, each of which one change mends
    patched: int  # those of them that got a proved patch


def check(driver: Driver, reference: Reference, hermetic: str) -> Report:
    """Goes on from the stand-in's day. The first audit is of a cleaned tree, to count the cache's hits."""
    driver.space.must(driver.clean())
    patch = driver.space.folder / "patch.diff"
    report = _audit(driver, hermetic, day.ADDED, flags=(f"--patch={patch}",) * (driver.plain == "make"))
    if report.patched:
        driver.space.must(("git", "apply", "--check", str(patch)))
    cached, ran = report.statuses["cached"], report.statuses["ran"]
    expect(
        cached > ran or bool(driver.project.misses), f"after clean, {ran} steps ran and {cached} were cached"
    )

    if new := {each for each in report.violations if " ".join(each) not in reference.confirmed}:
        with driver.space.set_aside():
            shown = _shown_by_plain_tool(driver, new)
        reference.confirmed += map(" ".join, shown)
        reference.save(driver)
        doubted = [f"{kind} of {path} by {target}" for kind, path, target in sorted(new - shown)]
        expect(not doubted, f"plain {driver.plain} does not confirm {len(doubted)}: {'; '.join(doubted[:5])}")

    added, planted = _plant(driver)
    expected = planted | _faults(report.violations)
    found = _faults(_audit(driver, hermetic, day.ADDED, *added).violations)
    expect(
        found == expected,
        f"after planting, the audit lacks {sorted(expected - found)} and adds {sorted(found - expected)}",
    )
    return report


def _audit(driver: Driver, hermetic: str, *added: str, flags: tuple[str, ...] = ()) -> Report:
    done = driver.space.run((hermetic, "audit", "--json", *flags, *driver.audit_words(*added)))
    expect(done.returncode in (0, 3), f"the audit exited with {done.returncode}")
    report = json.loads(done.stdout)
    failed = [target["name"] for target in report["targets"] if target["status"] == "failed"]
    expect(not failed, f"{failed} failed in the audit")
    return Report(
        Counter("cached" if "-hit" in target["status"] else target["status"] for target in report["targets"]),
        {Violation(each["kind"], each["path"], each["target"]) for each in report["violations"]},
        len(report["causes"]),
        sum(cause["patched"] for cause in report["causes"]),
    )


def _faults(violations: Iterable[Violation]) -> set[tuple[str, str]]:
    return {(violation.kind, violation.path) for violation in violations}


def _plant(driver: Driver) -> tuple[list[str], set[tuple[str, str]]]:
    """Adds a header that is made from a file that it does not declare, and is used with no edge to it.

    Returns the added steps, and the faults.
    """
    space, source = driver.space, driver.project.source
    header = os.path.normpath(f"{driver.build_folder}/{_HEADER}")
    day.apply(space, [Edit(_INPUT, ""), driver.add_step(_HEADER, f"cat {space.checkout / _INPUT}")])
    space.must(driver.build(_HEADER))  # first, or its user would fail whenever it ran too early
    if driver.plain == "ninja" or Path(source).suffix in (".c", ".cc", ".cpp"):
        added, use = [_HEADER], Edit(source, f'#include "{space.checkout / header}"')
    else:  # no preprocessor reads the source
        added, use = [_HEADER, _USER], driver.add_step(_USER, f"cat {_HEADER}")
    day.apply(space, [use])
    return added, {("undeclared-read", _INPUT), ("missing-edge", header)}


def _shown_by_plain_tool(driver: Driver, violations: Collection[Violation]) -> set[Violation]:
    edges = [each for each in violations if each.kind == "missing-edge"]
    reads = [each for each in violations if each.kind == "undeclared-read"]
    shown = {edge for edge in edges if _runs_too_early(driver, edge)}
    if reads:
        _start_plain(driver)
        driver.space.must(driver.build())
    for path in {read.path for read in reads}:
        stale = _stale_after_touching(driver, path)
        shown.update(
            read
            for read in reads
            if read.path == path and os.path.normpath(f"src/{driver.build_folder}/{read.target}") in stale
        )
    return shown


def _start_plain(driver: Driver) -> None:
    driver.space.reset(driver.plain)
    if command := driver.configure():
        driver.space.must(command)


def _runs_too_early(driver: Driver, edge: Violation) -> bool:
    """Whether the plain tool comes to the step without making the file first."""
    _start_plain(driver)
    driver.space.run(driver.build_only(edge.target))
    return not (driver.space.checkout / edge.path).exists()


def _stale_after_touching(driver: Driver, path: str) -> set[str]:
    """The files that a build leaves as they were after an edit of `path`."""
    space = driver.space
    if not (space.checkout / path).exists():
        return set()
    day.wait_for_the_clock()
    os.utime(space.checkout / path)
    edited = (space.checkout / path).stat().st_mtime_ns
    space.must(driver.build())
    return {file for file, status in snapshot.walk(space.work, "src") if status.st_mtime_ns < edited}
