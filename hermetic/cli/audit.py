import os
from dataclasses import replace
from typing import Any

import click

from hermetic.cli import flags, report_files
from hermetic.errors import UsageError


@click.command()
@flags.targets
@flags.building
@click.option(
    "--fix", is_flag=True, help="Write the missing declarations into hermetic.toml or the makefile."
)
@report_files.patch
@report_files.write_baseline
@report_files.files
def audit(fix: bool, patch: str | None, **given: Any) -> int:
    """Find every undeclared read and unused input, in one pass."""
    options = replace(flags.options_from(**given), mode="audit")
    asked = {"--fix": fix, "--patch": patch is not None, "--watch": given["watch"], "--plan": options.plan}
    if not (fix or asked["--patch"]):
        return report_files.build_and_report(options, given)
    first, *others = (flag for flag, is_given in asked.items() if is_given)
    if others:
        raise UsageError(f"{first} does not go with {others[0]}; drop one")
    from hermetic.cli.fixing import audit_and_fix, audit_and_patch

    written = report_files.Reports(options, given)
    if patch is None:
        return written.around(lambda: written.finish(audit_and_fix(options)))
    file = os.path.join(options.cwd, os.path.expanduser(patch))
    return written.around(lambda: written.finish(audit_and_patch(options, file)))
