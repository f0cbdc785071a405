"""The chain of dependencies that took longest. No number of jobs could make the build quicker than that."""

from hermetic.report import Report


def critical_path(report: Report) -> list[str]:
    """The names along it, dependencies first. Empty if nothing ran."""
    targets = {target.name: target for target in report.targets}
    longest: dict[str, tuple[float, str | None]] = {}  # up to each target's end, and the target before it
    for start in targets:
        trail, entered = [start], {start}  # no recursion, since chains are long
        while trail:
            target = targets[trail[-1]]
            deps = [dep for dep in target.deps if dep in targets]
            if waiting := [dep for dep in deps if dep not in longest and dep not in entered]:
                trail += waiting
                entered.add(target.name)
                continue
            before = max(
                (dep for dep in deps if dep in longest), key=lambda dep: longest[dep][0], default=None
            )
            seconds, own = longest[before][0] if before else 0.0, target.seconds
            if before and own:  # a recipe's time in `need` is its dependency's
                waited = targets[before].started + targets[before].seconds - target.started
                own -= min(max(waited, 0.0), own)
            longest.setdefault(trail.pop(), (seconds + own, before))
    path: list[str] = []
    name = max(longest, key=lambda name: longest[name][0], default=None)
    while name and longest[name][0]:
        path.append(name)
        name = longest[name][1]
    return path[::-1]
