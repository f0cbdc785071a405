"""What is done to each project, and what must hold after each step."""

import json
import os
import shlex
import subprocess
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from corpus import sources

BIN = Path(sys.executable).parent  # holds hermetic and hermetic-ninja

Fault = tuple[str, str]  # a violation's kind and path


class TrialError(Exception):
    """A step did not give what it must."""


@dataclass(frozen=True)
class Project:
    name: str  # of its Debian source package
    driver: "type[Driver]"
    source: str  # a file that is compiled, to edit
    options: tuple[str, ...] = ()  # for configuring
    test: tuple[str, ...] = ()  # the driver's words for running tests that need no network
    changes: Mapping[str, tuple[str, str]] = field(default_factory=dict)  # file: (old, new), to trim it
    generates_code: bool = False
    fetch: Callable[[str, Path, Path], str] = sources.debian


class Driver(ABC):
    """One build tool. `folder` is scratch space, and the project's source is in `checkout`."""

    tool: str  # for the table

    def __init__(self, project: Project, folder: Path) -> None:
        self.project = project
        self.folder = folder
        self.checkout = folder / "src"

    def run(
        self,
        *command: object,
        cwd: Path | None = None,
        env: Mapping[str, str] | None = None,
        statuses: tuple[int, ...] | None = (0,),
    ) -> subprocess.CompletedProcess[str]:
        """Runs in the checkout, and adds to the project's log. `statuses` are those that are no failure."""
        words = list(map(str, command))
        done = subprocess.run(
            words,
            cwd=cwd or self.checkout,
            env={**os.environ, "HERMETIC_SERVER": "off", **(env or {})},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
        )
        with open(self.folder / "log", "a") as log:
            log.write(f"$ {shlex.join(words)}\n{done.stdout[-100_000:]}{done.stderr}\n")
        expect(
            statuses is None or done.returncode in statuses, f"{shlex.join(words)} exited {done.returncode}"
        )
        return done

    def append(self, file: str, text: str) -> None:
        with open(self.checkout / file, "a") as opened:
            opened.write(f"\n{text}\n")

    @abstractmethod
    def configure(self) -> None: ...

    @abstractmethod
    def build(self) -> int:
        """Returns how many steps ran."""

    @abstractmethod
    def edit_build_file(self) -> Path:
        """Adds a step. Returns the file that the next build must make."""

    @abstractmethod
    def test(self) -> None: ...

    @abstractmethod
    def install(self, destdir: Path) -> None: ...

    @abstractmethod
    def audit_flags(self) -> list[str]:
        """What names the build to `hermetic audit`, in the checkout."""

    @abstractmethod
    def confirm(self, violation: Mapping[str, str]) -> bool:
        """Whether the plain tool, with no hermetic, shows the fault. `violation` is from the JSON report."""

    @abstractmethod
    def plant(self) -> set[Fault]:
        """Edits the project to have new faults, and returns them."""


@dataclass
class Result:
    version: str = ""
    steps: int = 0
    idle: int = 0  # steps that ran with nothing changed
    after_edit: int = 0
    installed: int = 0
    violations: int = 0
    faults: list[Fault] = field(default_factory=list)


def expect(holds: object, problem: str) -> None:
    if not holds:
        raise TrialError(problem)


def run(project: Project, downloads: Path, folder: Path) -> Result:
    driver = project.driver(project, folder)
    result = Result(project.fetch(project.name, downloads, driver.checkout))
    for file, (old, new) in project.changes.items():
        text = (driver.checkout / file).read_text()
        expect(old in text, f"{file} no longer holds {old!r}")
        (driver.checkout / file).write_text(text.replace(old, new))
    driver.run("git", "init", "-q")
    driver.configure()

    result.steps = driver.build()
    result.idle = driver.build()
    expect(result.idle < result.steps, "a second build ran everything again")
    is_fortran = Path(project.source).suffix.lower().startswith(".f")
    driver.append(
        project.source,
        "      subroutine corpus_edit\n      end"
        if is_fortran
        else "extern int corpus_edit;\nint corpus_edit;",
    )
    result.after_edit = driver.build()
    expect(result.after_edit > result.idle, f"an edit of {project.source} rebuilt nothing")
    added = driver.edit_build_file()
    driver.build()
    expect(added.exists(), f"the step that was added to the build file did not make {added}")

    driver.test()
    driver.install(destdir := folder / "destdir")
    result.installed = sum(not path.is_dir() for path in destdir.rglob("*"))
    expect(result.installed, "nothing was installed")

    violations = _audit(driver)
    result.violations, result.faults = len(violations), sorted(_faults(violations))
    unconfirmed = [violation for violation in violations if not driver.confirm(violation)]
    expect(not unconfirmed, f"the plain tool does not confirm {sorted(_faults(unconfirmed))}")

    planted = driver.plant()
    found = _faults(_audit(driver))
    expect(found == planted.union(result.faults), f"planted {sorted(planted)}, but found {sorted(found)}")
    return result


def _audit(driver: Driver) -> list[dict[str, Any]]:
    done = driver.run(BIN / "hermetic", "audit", "--json", *driver.audit_flags(), statuses=(0, 3))
    report = json.loads(done.stdout)
    failed = [target["name"] for target in report["targets"] if target["status"] == "failed"]
    expect(not failed, f"{failed} failed in the audit")
    return list(report["violations"])


def _faults(violations: list[dict[str, Any]]) -> set[Fault]:
    return {(violation["kind"], violation["path"]) for violation in violations}
