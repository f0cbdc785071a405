"""What `explain` needs to know of one step."""

import os
from dataclasses import replace

from hermetic.errors import UsageError, did_you_mean
from hermetic.observed.building import perform
from hermetic.options import Options
from hermetic.report import Report


def explanation(options: Options) -> Report:
    """A forecast whose one requested step is the target. Its other words are make's variables."""
    variables = tuple(word for word in options.targets if "=" in word)
    names = [word for word in options.targets if word not in variables] or [options.targets[0]]
    if len(names) > 1:
        raise UsageError(f"{names[1]}: name one target, and then any variables as NAME=VALUE")
    # The top make may not know a target that a sub-make builds, or may have a built-in rule for it.
    whole, build = perform(replace(options, targets=variables), explains=True)
    known = [row.name for row in whole.targets]
    for name in (names[0], os.path.relpath(os.path.join(options.cwd, names[0]), build.driver.folder)):
        if name in known:
            return replace(whole, requested=[name])
    report, _ = perform(options, explains=True)
    if report.error or any(row.name in report.requested for row in report.targets):
        return report
    raise UsageError(f"no step makes {names[0]}{did_you_mean(names[0], known)}")
