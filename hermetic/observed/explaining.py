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
    report, build = perform(options, explains=True)
    if any(row.name in report.requested and (row.is_run or row.deps) for row in report.targets):
        return report
    # The top make may not know a target that one of its sub-makes builds.
    whole, _ = perform(replace(options, targets=variables), explains=True)
    spellings = (build.workspace.relative(os.path.join(options.cwd, names[0])), names[0])
    known = [row.name for row in whole.targets]
    if name := next((name for name in spellings if name in known), None):
        return replace(whole, requested=[name])
    if report.error:
        return report
    raise UsageError(f"no step makes {names[0]}{did_you_mean(names[0], known)}")
