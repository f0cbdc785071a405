"""What must hold: after each stage of a day, the stand-in has left what the plain tool leaves."""

import fnmatch
from dataclasses import dataclass
from pathlib import Path

from corpus import audit, day, reference, snapshot
from corpus.driver import Driver
from corpus.workspace import expect

_SHOWN = 5  # differences for each project; the log has all

# These differ between plain runs, but in so few ways that two runs can agree.
_BY_CHANCE = (
    "*/Testing/Temporary/*",  # CTest's durations, in hundredths of a second
    "*/meson-info/intro-tests.json",  # short lists in random order, here and below
    "*/meson-private/meson_test_setup.dat",
    "src/target/.rustc_info.json",
    "src/target/*/.fingerprint/*/dep-*",
)


@dataclass(frozen=True)
class Settings:
    stand_ins: dict[str, str]  # by the plain tool's name
    hermetic: str | None  # None for no audit
    downloads: Path
    fresh: bool


@dataclass(frozen=True)
class Result:
    version: str
    plain: day.Record
    tested: day.Record
    excused: int  # files that differ between two plain runs
    report: audit.Report | None


def run(driver: Driver, settings: Settings) -> Result:
    space = driver.space
    space.folder.mkdir(parents=True, exist_ok=True)
    space.log.write_text("")
    known = reference.load(driver, settings.downloads, fresh=settings.fresh)
    plain = known.runs[0]
    tested = day.run(driver, settings.stand_ins[driver.plain])

    if len(known.runs) == 1 and _differences(plain, tested):
        with space.set_aside():
            known.add_run(driver)
    # Chance can make a file equal in one stage, so an excuse holds for the day. It holds for one aspect only:
    # a log with times in it must still be there, with its mode.
    excused = {(each.path, each.aspect) for _, each in _differences(plain, known.runs[-1])}
    excused |= {
        (path, "bytes") for pattern in _BY_CHANCE for path in fnmatch.filter(plain["test"]["tree"], pattern)
    }
    problems = _problems(plain, tested, excused)
    space.note("\n".join(problems))
    more = [f"and {len(problems) - _SHOWN} more"] if len(problems) > _SHOWN else []
    expect(not problems, "; ".join(problems[:_SHOWN] + more))

    report = audit.check(driver, known, settings.hermetic) if settings.hermetic else None
    return Result(known.version, plain, tested, len({path for path, _ in excused}), report)


def _differences(plain: day.Record, other: day.Record) -> list[tuple[str, snapshot.Difference]]:
    return [
        (stage, difference)
        for stage, outcome in other.items()
        for difference in snapshot.differences(plain[stage]["tree"], outcome["tree"])
    ]


def _problems(plain: day.Record, tested: day.Record, excused: set[tuple[str, str]]) -> list[str]:
    problems = [
        f"{stage}: exit status {outcome['status']}, not {plain[stage]['status']}"
        for stage, outcome in tested.items()
        if outcome["status"] != plain[stage]["status"]
    ]
    seen = set(excused)
    for stage, (path, aspect, detail) in _differences(plain, tested):
        if (path, aspect) not in seen:  # later stages inherit a difference
            seen.add((path, aspect))
            problems.append(f"{stage}: {path} {detail}")
    if not problems and _redoes_everything(tested) and not _redoes_everything(plain):
        problems.append("build again: every file was written again")
    return problems


def _redoes_everything(record: day.Record) -> bool:
    return record["build again"]["written"] >= record["build"]["written"]
