"""Tries changed makefiles in a copy of the project, with plain make."""

import hashlib
import json
import os
import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property

from hermetic.checkout.copy import Copy, Done, copied
from hermetic.report import Report, Violation, some
from hermetic.steps import facts
from hermetic.steps.build import Build
from hermetic.steps.effects import Effect

_FEWEST_JOBS = 4


class DisprovedError(Exception):
    """Says what went wrong, as a clause."""


class Prover:
    def __init__(self, build: Build, report: Report) -> None:
        """The build is an audit that has just ended, so the project holds the files that are right."""
        self._driver = build.driver
        self._workspace = workspace = build.workspace
        self._report = report
        keys = {step.key for each in build.followed for step in each.tool.steps}
        records = {key: record for key, record in workspace.records.items() if key in keys}
        self.uses_device = any(record.effect == Effect.SPECIAL_FILE.name for record in records.values())
        # The copy has no network, so it keeps what was downloaded.
        self._products = sorted(
            {
                path
                for key, record in records.items()
                for path in record.outputs
                if record.effect != Effect.NETWORK.name and (path == key or path not in record.updated)
                if workspace.harvester.is_inside(path)
            }
        )

    def prove(
        self, texts: Mapping[str, str], edits: Mapping[str, set[str]], mended: Collection[Violation]
    ) -> None:
        """Raises DisprovedError. `edits` has each missing input, with the targets that it must rebuild."""
        with self._clean_copy(texts) as copy:
            self._must_build(copy, "a clean parallel build")
            self._audit(copy, mended)
            targets = {target for each in edits.values() for target in each}
            if again := self._rebuilt(copy, targets):
                raise DisprovedError(f"every build would make {self._names(again)} again")
            _touch(copy, edits)
            self._must_build(copy, "the build after an edit")
            # `make --touch` shows at once what is due. But it takes every recipe to change its target,
            # and it follows only $(MAKE), so a real build has the last word.
            ways = [()] if self._rebuilt(copy, targets, "--touch") else [("--touch",), ()]
            for path, users in edits.items():
                if not any(self._rebuilt(copy, users, *flags, edited=path) == users for flags in ways):
                    raise DisprovedError(
                        f"an edit to {self._names([path])} would still not rebuild {self._names(users)}"
                    )

    @contextmanager
    def _clean_copy(self, texts: Mapping[str, str]) -> Iterator[Copy]:
        with copied(self._workspace.project.tops, self._workspace.store.root) as copy:
            for path in reversed(self._products):
                with suppress(OSError):  # it has gone, or it is a folder with other files in it
                    (os.rmdir if os.path.isdir(path) and not os.path.islink(path) else os.unlink)(
                        copy.path(path)
                    )
            for path, text in texts.items():
                os.chmod(own := copy.path(os.path.realpath(path)), os.stat(path).st_mode | 0o200)
                with open(own, "wb") as file:
                    file.write(os.fsencode(text))
            yield copy

    def _make(self, copy: Copy, *flags: str) -> Done:
        words = self._driver.command()
        end, jobs = words.index("--"), max(self._workspace.options.jobs, _FEWEST_JOBS)
        words = [self._driver.program, *words[1:end], f"-j{jobs}", *flags, *words[end:]]
        return copy.run(words, self._driver.cwd, self._driver.start.environment)

    def _must_build(self, copy: Copy, what: str) -> None:
        if (done := self._make(copy)).status:
            lines = done.errors.strip().split("\n")
            first = next((number for number, line in enumerate(lines) if "***" in line), len(lines) - 1)
            raise DisprovedError(f"{what} fails: {' '.join(lines[max(first - 1, 0) : first + 1])}")
        found = {path: _content(copy.path(path)) for path in self._audited}
        differing = [path for path, content in found.items() if content != self._audited[path]]
        if differing := [path for path in differing if not (found[path] and path in self._varying)]:
            raise DisprovedError(f"{what} gives another {self._names(differing)}")

    @cached_property
    def _audited(self) -> dict[str, str]:
        return {path: content for path in self._products if (content := _content(path))}

    @cached_property
    def _varying(self) -> set[str]:
        """The files that differ without the change too, since they hold the time or git's `-dirty`."""
        text = os.fsdecode(facts.start_of(self._driver.file, 1 << 26))
        with self._clean_copy({self._driver.file: f"{text}\n"}) as copy:
            if self._make(copy, "-j1").status:  # after a missing edge, the second try finds the file
                self._make(copy, "-j1")
            return {
                path
                for path, content in self._audited.items()
                if _content(copy.path(path)) not in ("", content)
            }

    def _audit(self, copy: Copy, mended: Collection[Violation]) -> None:
        done = copy.audit(self._workspace.options)
        try:
            report = json.loads(done.output)
        except ValueError:
            raise DisprovedError(
                f"a second audit stops: {done.errors.strip().rpartition(chr(10))[2]}"
            ) from None
        left = {violation[:3] for violation in self._report.violations} - {each[:3] for each in mended}
        for each in report["violations"]:
            if (each["target"], each["kind"], each["path"]) not in left:
                raise DisprovedError(
                    f"a second audit finds that {each['target']} does not declare {each['path']}"
                )
        steps = {violation.target for violation in mended}
        for each in report["targets"]:
            if each["status"] == "failed" or (each["status"] == "skipped" and each["name"] in steps):
                raise DisprovedError(f"a second audit cannot judge {each['name']}: {each['error']}")
        if report["error"]:
            raise DisprovedError(f"a second audit stops: {report['error']}")

    def _rebuilt(self, copy: Copy, targets: set[str], *flags: str, edited: str = "") -> set[str]:
        before = {target: facts.modified(copy.path(target)) for target in targets}
        _touch(copy, [edited] if edited else [])
        self._make(copy, *flags)
        return {target for target in targets if facts.modified(copy.path(target)) != before[target]}

    def _names(self, paths: Collection[str]) -> str:
        return some(sorted(map(self._workspace.relative, paths)))


def _touch(copy: Copy, paths: Collection[str]) -> None:
    """Dates them later than all that has been written. The clock for files lags by up to a tick."""
    now = time.time_ns()
    while facts.file_clock() <= now:
        time.sleep(0.002)
    for path in paths:
        with suppress(OSError):  # then no edit to it rebuilds anything, which the caller will find
            os.utime(copy.path(os.path.realpath(path)), follow_symlinks=False)


def _content(path: str) -> str:
    """Empty for a folder, and for what is not there."""
    if os.path.islink(path):
        return f"link to {os.readlink(path)}"
    if not os.path.isfile(path):
        return ""
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
