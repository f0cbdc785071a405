"""Groups violations by the change that mends them."""

from collections.abc import Iterator

from hermetic.report import Cause, Report, Violation, some


def by_cause(report: Report, entries: list[Violation]) -> list[Cause]:
    """Each entry is in one cause, and the causes are in the order of their first entries.

    The report's own causes come first, as long as a baseline has left them whole.
    """
    left, causes = dict.fromkeys(entries), []
    for cause in report.causes:
        if all(entry in left for entry in cause.violations):
            causes.append(cause)
            for entry in cause.violations:
                del left[entry]
    causes += _with_one_fix(report, list(left))
    order = {entry: number for number, entry in enumerate(entries)}
    return sorted(causes, key=lambda cause: order[cause.violations[0]])


def singly(report: Report, entries: list[Violation]) -> list[Cause]:
    """A cause for each entry, for a format that goes by target."""
    places = {target.name: (target.file, target.line) for target in report.targets} if entries else {}
    return [
        Cause(entry.target, *places.get(entry.target, (report.file, 0)), entry.fix, (entry,))
        for entry in entries
    ]


def _with_one_fix(report: Report, entries: list[Violation]) -> Iterator[Cause]:
    """Steps share a cause if their fixes differ only by the step's name.

    A manifest's targets are the user's own, so only the runs of one `foreach` do. A dependence names no
    step or file in its fix, so all with the same fix are one cause.
    """
    owners = {target.name: target.group for target in report.targets if target.group} if entries else {}
    groups: dict[tuple[str, ...], list[Cause]] = {}
    for single in singly(report, entries):
        (entry,) = single.violations
        key: tuple[str, ...]
        if entry.is_dependence:
            key = (entry.fix,)
        elif report.format == "manifest":
            key = owners.get(entry.target, entry.target), entry.fix or entry.path
        else:
            key = entry.path, entry.fix.replace(f" {entry.target}", "")
        groups.setdefault((entry.kind, *key), []).append(single)
    for group in groups.values():
        first, violations = group[0], tuple(single.violations[0] for single in group)
        steps = list(dict.fromkeys(entry.target for entry in violations))
        subject = steps[0] if len(steps) == 1 else some([*dict.fromkeys(owners.get(s, s) for s in steps)])
        likewise = ", and likewise for the others" * any(entry.fix != first.fix for entry in violations)
        yield first._replace(subject=subject, fix=first.fix + likewise, violations=violations)
