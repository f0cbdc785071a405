from dataclasses import replace
from typing import Any

import click

from hermetic.cli import flags, report_files
from hermetic.cli.perform import perform_and
from hermetic.errors import UsageError


@click.command()
@flags.targets
@flags.building
@click.option("--fix", is_flag=True, help="Write the missing declarations into hermetic.toml.")
@report_files.write_baseline
@report_files.files
def audit(fix: bool, watch: bool, **given: Any) -> int:
    """Find every undeclared read and unused input, in one pass."""
    options = replace(flags.options_from(**given), mode="audit")
    written = report_files.Reports(options, given)
    if not fix:
        return written.around(
            lambda: perform_and(options, written.finish, watch, only_prints=written.only_prints)
        )
    if watch or options.plan:
        raise UsageError(f"--fix does not go with {'--watch' if watch else '--plan'}; drop one")
    from hermetic.cli.fixing import audit_and_fix

    return written.around(lambda: written.finish(audit_and_fix(options)))
