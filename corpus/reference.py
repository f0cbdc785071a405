"""What the plain tool does with a project. It is kept between runs, since it costs half of the time."""

import json
import os
import shutil
from dataclasses import asdict, dataclass, field
from datetime import date
from pathlib import Path

from corpus import day
from corpus.driver import Driver
from corpus.workspace import expect

_FORMAT = 1  # raise it when a record's meaning changes
_TOOLS = ("cc", "c++", "gfortran", "go", "cargo", "cmake", "meson", "make", "ninja")


@dataclass
class Reference:
    key: str
    version: str
    runs: list[day.Record] = field(default_factory=list)  # a second one only if a difference needed it
    confirmed: list[str] = field(default_factory=list)  # the violations that the plain tool has shown

    def save(self, driver: Driver) -> None:
        partial = _file(driver).with_suffix(".partial")
        partial.write_text(json.dumps(asdict(self)))
        partial.replace(_file(driver))

    def add_run(self, driver: Driver) -> None:
        record = day.run(driver, driver.plain)
        driver.space.keep_as("plain")
        _check_definition(driver, record)
        self.runs.append(record)
        self.save(driver)


def load(driver: Driver, downloads: Path, *, fresh: bool) -> Reference:
    """The kept reference, or a new one. Either way the project's pristine tree is there afterwards."""
    key = _key(driver)
    if not fresh and _file(driver).exists() and driver.space.pristine.exists():
        kept = json.loads(_file(driver).read_text())
        if kept["key"] == key:
            return Reference(**kept)
    _file(driver).unlink(missing_ok=True)
    reference = Reference(key, _prepare(driver, downloads))
    reference.add_run(driver)
    return reference


def _file(driver: Driver) -> Path:
    return driver.space.folder / "reference.json"


def _key(driver: Driver) -> str:
    """All that the plain tool's files depend on. The date is there for manual pages and host files."""
    project = driver.project
    recipe = project.changes, project.setup, driver.prepare(), day.stages(driver)
    # PATH counts by the tools that it finds, so that another virtual environment spoils nothing.
    variables = {name: value for name, value in driver.space.environment.items() if name != "PATH"}
    tools = [(path, os.stat(path).st_mtime) for path in map(shutil.which, _TOOLS) if path]
    return json.dumps([_FORMAT, recipe, variables, tools, os.getuid(), str(date.today())])


def _prepare(driver: Driver, downloads: Path) -> str:
    """Makes the pristine tree at the path where its copies will be built. Returns the project's version."""
    project, space = driver.project, driver.space
    space.clear()
    version = project.fetch(project.name, downloads, space.checkout)
    for file, (old, new) in project.changes.items():
        text = (space.checkout / file).read_text()
        expect(old in text, f"{file} no longer holds {old!r}")
        (space.checkout / file).write_text(text.replace(old, new))
    # The repository marks the project's root for hermetic.
    for command in (("sh", "-ec", project.setup), *driver.prepare(), ("git", "init", "-q", "--template=")):
        space.must(command)
    shutil.rmtree(space.pristine, ignore_errors=True)
    space.checkout.rename(space.pristine)
    return version


def _check_definition(driver: Driver, record: day.Record) -> None:
    """Two runs that do nothing are equal too, so each stage must be seen to do its work."""
    for name, outcome in record.items():
        expect(outcome["status"] == 0, f"{name}: plain {driver.plain} exited with {outcome['status']}")
    source, added = f"src/{driver.project.source}", os.path.normpath(f"src/{driver.build_folder}/{day.ADDED}")
    built, edited = record["build again"]["tree"], record["edit"]["tree"]
    expect(
        any(edited[path] != built.get(path) for path in edited if path != source), "the edit rebuilt nothing"
    )
    expect(added in record["add a step"]["tree"], f"the added step did not make {added}")
    expect(day.installed(record) or not driver.project.install, "nothing was installed")
    expect(edited.keys() - record["clean"]["tree"].keys(), "clean removed nothing")
