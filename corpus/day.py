"""A maintainer's day with a project, and the record of what each stage of it left."""

import resource
import stat
import time
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, TypedDict

from corpus import snapshot
from corpus.driver import Driver, Edit, Words
from corpus.workspace import Workspace

ADDED = "corpus_added.txt"  # the output of a step that the day adds to the build file

_STORE = "src/.hermetic"
_C_EDIT = "extern int corpus_edit;\nint corpus_edit;"
_EDITS = {
    ".f": "      subroutine corpus_edit\n      end",
    ".go": 'func init() { print("") }',
    ".rs": "/// An edit.\npub fn corpus_edit() {}",
}


class Stage(NamedTuple):
    name: str
    command: Words
    edits: tuple[Edit, ...] = ()


class Outcome(TypedDict):
    status: int
    seconds: float  # of CPU
    written: int  # how many files have a new time
    tree: snapshot.Snapshot  # src/ and destdir/


Record = dict[str, Outcome]  # by stage


def stages(driver: Driver) -> list[Stage]:
    project = driver.project
    edit = Edit(project.source, _EDITS.get(Path(project.source).suffix, _C_EDIT))
    day = [
        Stage("configure", driver.configure()),
        Stage("build", driver.build()),
        Stage("build again", driver.build()),
        Stage("edit", driver.build(), (edit,)),
        Stage("add a step", driver.build(ADDED), (driver.add_step(ADDED, "echo added"),)),
        Stage("test", driver.test()),
        Stage("install", driver.install() if project.install else ()),
        Stage("clean", driver.clean()),
        Stage("build after clean", driver.build(ADDED)),
    ]
    return [stage for stage in day if stage.command]


def run(driver: Driver, program: str) -> Record:
    """Goes through the day in a new checkout, up to the first stage that fails."""
    space = driver.space
    space.reset(program)
    record: Record = {}
    for stage in stages(driver):
        space.note(f"# {stage.name}")
        record[stage.name] = _run_stage(space, stage)
        if record[stage.name]["status"] != 0:
            break
    return record


def apply(space: Workspace, edits: Iterable[Edit]) -> None:
    for file, text in edits:
        wait_for_the_clock()
        with open(space.checkout / file, "a") as opened:
            opened.write(f"\n{text}\n")


def wait_for_the_clock() -> None:
    """File times move in ticks of up to 10 ms, and an edit must be newer than the last output."""
    time.sleep(0.02)


def _run_stage(space: Workspace, stage: Stage) -> Outcome:
    apply(space, stage.edits)
    times = {path: status.st_mtime_ns for path, status in snapshot.walk(space.work, "src", [_STORE])}
    before = _cpu_seconds()
    exit_status = space.run(stage.command).returncode
    seconds = _cpu_seconds() - before
    entries = dict(snapshot.walk(space.work, "src", [_STORE]))
    written = sum(
        times.get(path) != status.st_mtime_ns and not stat.S_ISDIR(status.st_mode)
        for path, status in entries.items()
    )
    entries.update(snapshot.walk(space.work, "destdir"))
    return Outcome(
        status=exit_status, seconds=seconds, written=written, tree=snapshot.take(space.work, entries)
    )


def _cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def installed(record: Record) -> int:
    tree = record["clean"]["tree"]
    return sum(path.startswith("destdir/") and not mode.startswith("d") for path, (mode, _) in tree.items())
