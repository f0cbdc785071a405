"""One rerun varies everything. Only if it differs do more follow, to find what is to blame."""

import time
from typing import NamedTuple

from hermetic.report import some
from hermetic.reproduce import causes, clock
from hermetic.reproduce.axes import Axis, finding
from hermetic.steps.verify.rerun import Also, Rerun, Reruns, Varied

_EVERYTHING: Varied = frozenset((*Axis, Also.DATE, Also.CPUS))
_NOTHING: Varied = frozenset()


class Passed(NamedTuple):
    depends: dict[Axis, str]  # each with its remedy, or "" for the usual one
    moved: Rerun | None  # one at the other path that gave the recorded result
    checked_date: bool


class Difference(NamedTuple):
    rerun: Rerun
    cause: str | None = None  # None if it must be guessed from the bytes


class Doubt(NamedTuple):
    reason: str
    was_seen_to_differ: bool


def blame(reruns: Reruns, runs: int) -> Passed | Difference | Doubt:
    varied = _EVERYTHING if reruns.place.faketime else _EVERYTHING - {Also.DATE}
    first = reruns.run(varied if reruns.holds_path else varied | {Also.AWKWARD_PATH})
    # To trip over an awkward path is no finding. The result is only kept from such paths.
    if first.varied != varied and first.result != reruns.recorded:
        tripped, first = first, reruns.run(varied)
        if first.result == reruns.recorded and not _repeats(reruns, tripped):
            return Difference(tripped)
    if first.result is None and Also.DATE in varied:  # libfaketime itself breaks some programs
        plain = reruns.run(varied - {Also.DATE})
        first = first if plain.result is None else plain
    verdict = _verdict(reruns, first)
    # Random values and races get more chances to show.
    for number in range(1, runs if isinstance(verdict, Passed) else 0):
        assert isinstance(verdict, Passed)
        again = reruns.run(first.varied - verdict.depends.keys() - ({Also.CPUS} if number % 2 else set()))
        if again.result != reruns.recorded and Axis.MACHINE not in verdict.depends:
            return Difference(again)
    if isinstance(verdict, Passed) and reruns.has_failed_before:
        return Doubt("it matched this time, but the same result once failed verification", True)
    return verdict


def _verdict(reruns: Reruns, first: Rerun) -> Passed | Difference | Doubt:
    recorded, checked_date = reruns.recorded, Also.DATE in first.varied
    if first.result == recorded:
        return Passed({}, first, checked_date)
    # The path is the usual cause, as in any debug build, so it is tried first.
    if reruns.run(first.varied - {Axis.PATH}).result == recorded:
        moved = reruns.run(frozenset([Axis.PATH]))
        if moved.result == first.result:
            return Passed({Axis.PATH: _remedy(reruns, Axis.PATH, moved)}, None, checked_date)

    # Even with nothing varied, a run on the side has other process numbers, and lists its own files first.
    control = reruns.run(_NOTHING)
    if control.result is None or (control.result != recorded and not _repeats(reruns, control)):
        return Difference(control)
    if (one_cpu := reruns.run(frozenset([Also.CPUS]))).result != control.result:
        return Difference(one_cpu)
    if checked_date and (later := reruns.run(frozenset([Also.DATE]))).result not in (control.result, None):
        if reruns.run(frozenset([Also.FAKETIME])).result == control.result:
            return Difference(later, causes.DATE)
        if not _repeats(reruns, control):
            return Difference(later)
        return Doubt("its outputs differ under libfaketime, even on today's date", True)
    alone = {axis: reruns.run(frozenset([axis])) for axis in Axis}
    depends = {
        axis: _remedy(reruns, axis, rerun) for axis, rerun in alone.items() if rerun.result != control.result
    }
    if not depends:
        if control.result == recorded and first.result is None:
            return Doubt("it fails when everything is varied at once, but not for any one thing", False)
        return Difference(first if control.result == recorded else control)
    # Or else it was chance.
    for rerun in (control, *(alone[axis] for axis in depends)):
        if not _repeats(reruns, rerun):
            return Difference(rerun if rerun.result != recorded else first)
    if Axis.ENVIRONMENT in depends and (name := _variable_to_blame(reruns, control)):
        depends[Axis.ENVIRONMENT] = f"it uses {name}: set that in the build file, or give --pass-env {name}"
    return Passed(depends, alone[Axis.PATH] if alone[Axis.PATH].result == recorded else None, checked_date)


def _remedy(reruns: Reruns, axis: Axis, rerun: Rerun) -> str:
    """A command with no rule has no target to name, so this says which of its files differ."""
    result, relative = rerun.result or {}, reruns.build.workspace.relative
    files = sorted(
        relative(path) for path, value in result.items() if path and value != reruns.recorded[path]
    )
    return f"see {some(files)}; {finding(axis, '', '').fix}" if files and reruns.step.stands_alone else ""


def _repeats(reruns: Reruns, rerun: Rerun) -> bool:
    if not rerun.varied:
        time.sleep(clock.until_next_second())
    return reruns.run(rerun.varied).result == rerun.result


def _variable_to_blame(reruns: Reruns, control: Rerun) -> str | None:
    def matter(names: list[str]) -> bool:
        return reruns.run(frozenset([Axis.ENVIRONMENT]), names).result != control.result

    names = reruns.unkeyed
    while len(names) > 1:
        half = names[: len(names) // 2]
        names = half if matter(half) else names[len(half) :]
    return names[0] if names and matter(names) else None
